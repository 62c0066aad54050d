global:
  scrape_interval: 15s
rule_files: [alerts.yml]
scrape_configs:
  - job_name: cqrs-worker
    dns_sd_configs:  # Compose gives the name one address for each replica
      - {names: [worker], type: A, port: 9100}
