# yaml-language-server: $schema=schema.json
# A gateway that runs its own CA. Each node joins with a one-time token:
#   proxy-sidecar token --config enrollment-gateway.yaml sv::db::eu-1

embedded_gateway:
  enabled: true
  listen: ":50051"
  enrollment:
    state_dir: /var/lib/proxy-sidecar/gateway # Whoever can use this folder can issue tokens.
    advertise: gateway.example.com:50051 # The address that tokens name.
    cert_ttl_ms: 24h
    renewal_grace_ms: 30d # A node that was away may still renew for this long after its certificate has expired.
