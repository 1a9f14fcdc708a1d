# The whole chain on one machine, watching a simulated plant:
#   docker compose -f deploy/compose.yaml up --build
#
#   plantwatch    http://127.0.0.1:9877      Prometheus    http://127.0.0.1:9090
#   Grafana       http://127.0.0.1:3000      Alertmanager  http://127.0.0.1:9093
#
# The plant has an upset after two minutes, and a biased meter after ten. For your own plant, put
# your plant files in compose/plants/ and remove the `plant` service.
name: plantwatch

x-plantwatch: &plantwatch
  build: { context: .., dockerfile: deploy/Dockerfile }
  init: true
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  restart: unless-stopped

services:
  mosquitto:
    image: eclipse-mosquitto:2.0.20
    restart: unless-stopped
    volumes:
      - ./compose/mosquitto.conf:/mosquitto/config/mosquitto.conf:ro
      - ./mosquitto:/mosquitto/config/conf.d:ro
      - mosquitto:/mosquitto/data

  plantwatch:
    <<: *plantwatch
    command: [run, /etc/plantwatch, --listen, "0.0.0.0:9877", --learn, "3000"]
    depends_on: [mosquitto]
    ports: ["127.0.0.1:9877:9877"]
    stop_grace_period: 60s
    volumes:
      - ./compose/plants:/etc/plantwatch:ro
      - plantwatch:/var/lib/plantwatch

  plant:
    <<: *plantwatch
    command: [demo, --publish, /etc/plantwatch/demo.toml]
    depends_on:
      plantwatch: { condition: service_healthy } # subscribed, so that it gets the history
    healthcheck: { disable: true }
    volumes:
      - ./compose/plants:/etc/plantwatch:ro

  prometheus:
    image: prom/prometheus:v2.53.3
    restart: unless-stopped
    ports: ["127.0.0.1:9090:9090"]
    volumes:
      - ./prometheus:/etc/prometheus:ro
      - prometheus:/prometheus

  alertmanager:
    image: prom/alertmanager:v0.27.0
    restart: unless-stopped
    ports: ["127.0.0.1:9093:9093"]
    volumes:
      - ./prometheus/alertmanager.yml:/etc/alertmanager/alertmanager.yml:ro
      - alertmanager:/alertmanager

  grafana:
    image: grafana/grafana:11.4.0
    restart: unless-stopped
    ports: ["127.0.0.1:3000:3000"]
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true" # as a viewer
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_ANALYTICS_CHECK_FOR_UPDATES: "false"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/plantwatch.json
    volumes:
      - ./grafana/provisioning:/etc/grafana/provisioning:ro
      - ./grafana/dashboards:/etc/grafana/dashboards:ro
      - grafana:/var/lib/grafana

volumes:
  mosquitto:
  plantwatch:
  prometheus:
  alertmanager:
  grafana:
