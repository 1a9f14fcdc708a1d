groups:
  - name: plant
    rules:
      # plantwatch has applied its delays, shelving and flood protection, so there is no `for`.
      - alert: PlantwatchAlarm
        expr: >-
          (plantwatch_alarm_active == 1)
          * on (instance, unit, alarm) group_left (message) plantwatch_alarm_info
        labels:
          severity: >-
            {{ if eq $labels.priority "high" }}critical{{ else if and (eq $labels.category "drift") (eq $labels.priority "low") }}info{{ else }}warning{{ end }}
        annotations:
          summary: "{{ $labels.unit }}: {{ $labels.message }}"

      - alert: PlantwatchBriefAlarm
        expr: >-
          increase(plantwatch_alarms_raised_total[5m]) > 0
          unless on (instance, unit, category) max_over_time(plantwatch_alarm_active[6m]) == 1
        labels: { severity: info }
        annotations:
          summary: "{{ $labels.unit }}: an alarm came and went between two scrapes. See `plantwatch ctl events`."

  - name: plantwatch
    rules:
      # Whatever its job is called, a target is ours from its first answer for as long as it is scraped.
      - record: plantwatch:target
        expr: >-
          group by (job, instance) (plantwatch_unit_ready or up{job=~".*plantwatch.*"})
          or (group by (job, instance) (last_over_time(plantwatch:target[1h])) and on (job, instance) up)

      - alert: PlantwatchDown
        expr: (up == 0 and on (job, instance) plantwatch:target) or absent(plantwatch:target)
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: plantwatch does not answer, so nothing is watched.

      - alert: PlantwatchBrokerDisconnected
        expr: plantwatch_broker_connected == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.unit }} has no connection to its broker."

      - alert: PlantwatchServerDisconnected
        expr: plantwatch_opcua_connected == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.unit }} has no session with its OPC UA server. `plantwatch ctl` says why."

      - alert: PlantwatchUnitNotReady
        expr: >-
          plantwatch_unit_ready == 0
          unless plantwatch_broker_connected == 0 unless plantwatch_opcua_connected == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.unit }} cannot store or judge samples. `plantwatch ctl` says why."

      - alert: PlantwatchBehind
        expr: plantwatch_lag_seconds > 60
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.unit }} is {{ $value | humanizeDuration }} behind its samples."

      - alert: PlantwatchStoreFilling
        expr: plantwatch_store_bytes / plantwatch_store_limit_bytes > 0.8
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.unit }} has used {{ $value | humanizePercentage }} of its store."

      - alert: PlantwatchEventsUndelivered
        expr: plantwatch_outbox_events > 0 and plantwatch_broker_connected == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.unit }} has events that its broker does not confirm."

      - alert: PlantwatchWebhookFailing
        expr: >-
          min_over_time(plantwatch_webhook_waiting_events[5m]) > 0
          or increase(plantwatch_webhook_refused_events_total[30m]) > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.unit }} has events that its webhook does not take."

      - alert: PlantwatchSamplesMissing
        expr: >-
          increase(plantwatch_missed_samples_total[30m])
          > 0.05 * increase(plantwatch_samples_total[30m])
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.unit }} has gaps: over 5% of its samples did not come."

      - alert: PlantwatchMessagesRejected
        expr: increase(plantwatch_rejected_total{reason!="repeated"}[10m]) > 0
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.unit }} keeps rejecting messages ({{ $labels.reason }}). The log has examples."

      - alert: PlantwatchSlowWorkFailing
        expr: increase(plantwatch_slow_work_failures_total[10m]) > 0
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.unit }}: the {{ $labels.stage }} stage's side calculations keep failing."

      - alert: PlantwatchReloadFailed
        expr: plantwatch_reload_failed == 1
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.unit }} keeps its old settings, and would not start with the new."

      - alert: PlantwatchLearning
        expr: plantwatch_unit_state{state="learning"} == 1
        for: 10m
        labels: { severity: info }
        annotations:
          summary: "{{ $labels.unit }} is learning normal operation, and its process is not watched yet."
