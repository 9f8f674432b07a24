# Two services behind one listener, in YAML.

log:
  format: json
  access: "-"                         # standard output

upstream:
  web:
    url: [http://127.0.0.1:3000, http://127.0.0.1:3001]
    concurrency: 32
    hysteresis:
      levels:                         # the longer the backlog, the more is refused
        - { onset: 30, abatement: 15, throttle: 0.3 }
        - { onset: 60, abatement: 30, throttle: 0.8 }
  search:
    url: unix:/run/search.sock
    concurrency: 4
    patience: 500ms
    order: adaptive-lifo

route:
  web:
    upstream: web
  search:
    host: search.example.com
    upstream: search
