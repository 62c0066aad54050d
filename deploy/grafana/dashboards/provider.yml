apiVersion: 1
providers:
  - {name: cqrs-worker, options: {path: /etc/grafana/provisioning/dashboards}}
