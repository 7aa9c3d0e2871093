# One HTTPS port for people and for nodes. docs/portal.md walks through it.
service: {implementation: portal, specifier: main}
embedded_gateway:
  enabled: true
  listen: 127.0.0.1:50051
  enrollment:
    state_dir: /var/lib/proxy-sidecar
    advertise: wss://portal.example.com/.portal/link
portal:
  enabled: true
  listen: ":443"
  public_url: https://portal.example.com
  tls: {cert_file: /etc/proxy-sidecar/portal.crt, key_file: /etc/proxy-sidecar/portal.key}
  oidc:
    issuer: https://login.example.com
    client_id: portal
    client_secret_path: /etc/proxy-sidecar/client-secret
    user_claim: email
  routes:
    - {host: wiki.example.com, topic: "sv::wiki"}
    - {host: "*.db.internal", topic: "sv::db::$1", backend_name: ssh}
  terminal: {key_file: /etc/proxy-sidecar/terminal-key}
  roles:
    - {users: ["*@example.com"], topics: ["sv::wiki"], verbs: [http]}
    - {groups: [dba], topics: ["sv::db::*"], verbs: [connect, terminal]}
