# yaml-language-server: $schema=schema.json
# The embedded gateway on a network, with API keys, client certificates and a grant.

embedded_gateway:
  enabled: true
  listen: ":50051" # Every interface.
  tls:
    cert_file: /etc/proxy-sidecar/gateway.crt
    key_file: /etc/proxy-sidecar/gateway.key
    client_ca_file: /etc/proxy-sidecar/clients.crt # A client's CN is its identity.
  api_keys:
    - key_path: /etc/proxy-sidecar/web.key
      identities: ["sv::web::*"]
  grants:
    # sv::web may read under /v1/ and reach the database, on behalf of one user.
    - id: reports
      delegate: "sv::web::*"
      subject: {principal_type: user, principal_id: u1}
      expires_at: 2030-01-01T00:00:00Z
      max_access_level: 20
      resource_scope:
        proxy_path: ["api::GET /v1/*"]
        tunnel_target: ["postgres::tcp db-*"]

audit:
  path: /var/log/proxy-sidecar/audit.jsonl # What the gateway refuses. The folder must exist.
