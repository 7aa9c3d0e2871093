# yaml-language-server: $schema=schema.json
# A relay: an untrusted process uses an Aether SDK on a socket, and holds no credential.
#   proxy-sidecar --config sandbox.yaml -- python tool.py
# The tool gives its SDK the socket as the address: client.connect("unix:///run/aether.sock").
# Keep the key file unreadable to the sandbox's user.

gateway:
  address: gateway.example.com:50051
  api_key_path: /etc/proxy-sidecar/api.key

service:
  implementation: toolrunner
  specifier: default

relay:
  enabled: true
  listen: unix:///run/aether.sock
  allowed_ops: sandbox-tunnels # Messages, progress, KV, HTTP and tunnels.
  target_topic_clamp:
    mode: reject
    allowed_targets:
      - "sv::search" # Any instance. The next pattern does not cover this form.
      - "sv::search::*"
      - "ag::prod::orchestrator::*"
  allow_on_behalf_of: false
  max_sessions: 16
