# yaml-language-server: $schema=schema.json
# A web app with logins, uploads and WebSockets. Replicas can share this file:
#   REPLICA=two proxy-sidecar --config web-app.yaml

gateway:
  address: localhost:50051
  insecure: true

service:
  implementation: wiki
  specifier: ${env:REPLICA:-one}

terminator:
  enabled: true
  backends:
    - name: app
      url: http://localhost:8000
      preserve_host: true # Apps compare Host with Origin.
      keep_headers: [authorization] # The app's own logins.
      allow_methods: ["*"]
      max_body_bytes: unlimited
      health_check: {interval_ms: 2s} # It only connects. Add a path to ask for one.
