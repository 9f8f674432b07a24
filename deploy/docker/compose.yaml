# docker compose --file deploy/docker/compose.yaml up --build
# Send requests to http://127.0.0.1:8080, and watch at http://127.0.0.1:3000.
name: spillway

services:
  app:
    image: nginx:1.28-alpine  # stands in for your service

  spillway:
    build: { context: ../.., dockerfile: deploy/docker/Dockerfile }
    depends_on: [app]
    ports: ["127.0.0.1:8080:8080", "127.0.0.1:9180:9180"]
    # The folder and not the file, so that an editor's save is seen.
    volumes: [".:/etc/spillway:ro"]
    read_only: true
    cap_drop: [ALL]
    stop_grace_period: 30s

  prometheus:
    image: prom/prometheus:v3.5.0
    ports: ["127.0.0.1:9090:9090"]
    volumes: ["../prometheus:/etc/prometheus:ro"]

  grafana:
    image: grafana/grafana:12.2.0
    depends_on: [prometheus]
    ports: ["127.0.0.1:3000:3000"]
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /var/lib/grafana/dashboards/spillway.json
    volumes:
      - ../grafana/provisioning:/etc/grafana/provisioning:ro
      - ../grafana/dashboards:/var/lib/grafana/dashboards:ro
