# yaml-language-server: $schema=schema.json
# The embedded gateway alone, for the other examples to connect to.
# On loopback it needs neither TLS nor keys. gateway-tls.yaml and enrollment-gateway.yaml serve a network.

embedded_gateway:
  enabled: true
  listen: localhost:50051

admin:
  listen: 127.0.0.1:9901 # /healthz, /readyz, /metrics, /status, and a page at /
