# yaml-language-server: $schema=schema.json
# Local ports that lead to the services in tunnels.yaml.
#   psql -h 127.0.0.1 -p 15432
#   ssh -o ProxyCommand='proxy-sidecar connect --config forwards.yaml sv::office ssh' office

gateway:
  address: localhost:50051
  insecure: true

initiator:
  enabled: true
  listen:
    bind: localhost:8889
  target:
    topic: sv::office # Also the topic of each forward that names none.
  connect:
    enabled: true # HTTP CONNECT on the port above. Its host:port is the hint.
  forwards:
    - {listen: "127.0.0.1:15432", remote_hint: db-primary}
    - {listen: "127.0.0.1:15353", protocol: udp, backend_name: dns}
