global:
  scrape_interval: 5s
  evaluation_interval: 5s

rule_files: [rules.yml]

alerting:
  alertmanagers:
    - static_configs:
        - targets: ["alertmanager:9093"]

scrape_configs:
  - job_name: plantwatch
    # If the service has --tls-cert and --metrics-token-file:
    #   scheme: https
    #   tls_config: { ca_file: ca.pem }
    #   authorization: { credentials_file: plantwatch.token }
    static_configs:
      - targets: ["plantwatch:9877"]
