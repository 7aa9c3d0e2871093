# yaml-language-server: $schema=schema.json
# A client of gateway-tls.yaml. The CN of its certificate is its identity, so the service section should say the same.

gateway:
  address: gateway.example.com:50051
  tls:
    ca_file: /etc/proxy-sidecar/gateway-ca.crt
    allowed_sans: [gateway.example.com]
    # Keep one of these three sources. A new certificate needs no restart.
    cert_file: /etc/proxy-sidecar/api.crt
    key_file: /etc/proxy-sidecar/api.key
    # cert_command: [/usr/local/bin/print-certificate, api] # Prints the chain and the key as PEM.
    # spiffe_socket: unix:///run/spire/agent.sock # Or env, for SPIFFE_ENDPOINT_SOCKET.

service:
  implementation: api
  specifier: one

terminator:
  enabled: true
  backends:
    - name: api
      url: http://localhost:8080
      allow_callers: ["sv::web::*"]
