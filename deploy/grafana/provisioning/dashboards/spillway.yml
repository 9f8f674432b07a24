apiVersion: 1
providers:
  - name: spillway
    type: file
    options:
      path: /var/lib/grafana/dashboards
