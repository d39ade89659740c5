apiVersion: 1
providers:
  - name: nextshot
    type: file
    options:
      path: /etc/grafana/dashboards
