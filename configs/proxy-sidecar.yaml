# yaml-language-server: $schema=schema.json
# A terminator: it offers a local HTTP service to others, as sv::billing::default, with no open port.
# This is the file that is read when --config is not given. It expects a gateway on this machine, such as gateway.yaml.

gateway:
  address: localhost:50051
  insecure: true # Plaintext. Remove this for TLS, and add api_key_path or a client certificate.

service:
  implementation: billing
  specifier: default

tenant_id: example # Backends get this as X-Auth-Tenant-ID.

terminator:
  enabled: true
  backends: # The first that admits both the path and the method serves the request.
    - name: api
      url: http://localhost:8080
      allow_paths: ["/v1/*", "/healthz"]
      allow_methods: [GET, POST]
      max_body_bytes: 10MiB
      header_mode: strict # The backend sees only identity headers that the gateway vouched for.

logging:
  level: info
