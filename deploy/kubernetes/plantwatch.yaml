# Every pod reads all the plant files, and runs its own share of the units. Needs Kubernetes 1.28.
#
# A ConfigMap holds at most 1 MiB, which one model can exceed. So plants/ has only the plant files,
# and the models are in the image: a plant file names its own as model = "/models/NAME.model".
#
# Build the two images, push the second and name it below. Then make the rest:
#   docker build -f deploy/Dockerfile -t plantwatch:0.1.0 .
#   docker build -f deploy/kubernetes/Dockerfile -t plantwatch-models:1 models/
#   kubectl create configmap plantwatch-plants --from-file=plants/
#   kubectl create secret generic plantwatch --from-literal=token="$(openssl rand -hex 32)"
#   kubectl apply -f deploy/kubernetes/plantwatch.yaml
#
# `replicas` and the N of --shard must be the same. Before you change them, read "Shards" in
# docs/operations.md: the state of the units that change pods has to be moved.
apiVersion: v1
kind: Service
metadata:
  name: plantwatch
spec:
  clusterIP: None
  publishNotReadyAddresses: true # a pod with a failed unit must still be scraped
  selector: { app.kubernetes.io/name: plantwatch }
  ports:
    - { name: http, port: 9877 }
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: plantwatch
spec:
  replicas: 2
  serviceName: plantwatch
  podManagementPolicy: Parallel
  selector:
    matchLabels: { app.kubernetes.io/name: plantwatch }
  template:
    metadata:
      labels: { app.kubernetes.io/name: plantwatch }
      annotations: { prometheus.io/scrape: "true", prometheus.io/port: "9877" }
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: 60
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        fsGroup: 10001
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: plantwatch
          image: plantwatch-models:1
          args: [run, /etc/plantwatch, --listen, "0.0.0.0:9877", --shard, "$(SHARD)/2"]
          env:
            - name: SHARD
              valueFrom:
                fieldRef: { fieldPath: "metadata.labels['apps.kubernetes.io/pod-index']" }
            - name: PLANTWATCH_TOKEN
              valueFrom:
                secretKeyRef: { name: plantwatch, key: token }
            - name: PLANTWATCH_LOGIN  # NAME:PASSWORD. With it, reading needs a login
              valueFrom:
                secretKeyRef: { name: plantwatch, key: login, optional: true }
            - name: PLANTWATCH_METRICS_TOKEN
              valueFrom:
                secretKeyRef: { name: plantwatch, key: metrics-token, optional: true }
          ports:
            - { name: http, containerPort: 9877 }
          startupProbe:
            httpGet: { path: /healthz, port: http }
            periodSeconds: 5
            failureThreshold: 60
          livenessProbe:
            httpGet: { path: /healthz, port: http }
            timeoutSeconds: 10
          readinessProbe:
            httpGet: { path: /readyz, port: http }
            timeoutSeconds: 10
          resources:
            requests: { cpu: 500m, memory: 512Mi }
            limits: { memory: 2Gi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: plants, mountPath: /etc/plantwatch, readOnly: true }
            - { name: state, mountPath: /var/lib/plantwatch }
            - { name: scratch, mountPath: /tmp }
      volumes:
        - name: plants
          configMap: { name: plantwatch-plants }
        - name: scratch
          emptyDir: {}
  volumeClaimTemplates:
    - metadata:
        name: state
      spec:
        accessModes: [ReadWriteOnce] # a block device: SQLite's locks are not safe over NFS
        resources:
          requests: { storage: 10Gi }
