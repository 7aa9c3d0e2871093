# yaml-language-server: $schema=schema.json
# An initiator: any HTTP client reaches other services through a local port.
#   curl localhost:8888/v1/invoices
# With no service section, it makes up an identity of its own.

gateway:
  address: localhost:50051
  insecure: true

initiator:
  enabled: true
  listen:
    bind: localhost:8888 # It has no authentication, so keep it on loopback.
  routes: # The first match wins.
    - {host: "*.search", topic: "sv::search"}
    - {host: "*.db.internal", topic: "sv::db::$1", timeout_ms: 5m} # $1 is what * matched.
    - {path: "/healthz", topic: "sv::billing::default", backend_name: api}
  target:
    topic: sv::billing # All other requests. Without a specifier, any instance may serve them.
  timeout_ms: 30s # From the end of the upload to the response's head.
