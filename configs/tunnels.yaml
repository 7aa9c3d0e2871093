# yaml-language-server: $schema=schema.json
# A terminator for TCP, UDP and WebSocket services. forwards.yaml is the other end.

gateway:
  address: localhost:50051
  insecure: true

service:
  implementation: office
  specifier: default

terminator:
  enabled: true
  backends:
    # Patterns without a port are labels: they pick the backend, and its url is dialled.
    - name: postgres
      kind: tcp
      url: localhost:5432
      allow_remote_hints: ["db-*"]
      max_bytes: 10GiB # For each tunnel, both directions together.

    # A pattern with a port lets the caller choose the address.
    - name: ssh
      kind: tcp
      url: localhost:22
      allow_remote_hints: ["ssh", "*.office.example:22"]
      idle_timeout_ms: 1h

    - name: dns
      kind: udp
      url: localhost:53

    - name: events
      kind: ws
      url: ws://localhost:9000/events
