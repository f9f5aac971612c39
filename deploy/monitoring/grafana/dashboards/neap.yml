apiVersion: 1
providers:
  - name: Neap
    type: file
    options: { path: /etc/grafana/provisioning/dashboards }
