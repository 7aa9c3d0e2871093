# yaml-language-server: $schema=schema.json
# A node of enrollment-gateway.yaml. The token names the gateway and the identity, and is needed only once:
#   AETHER_ENROLLMENT_TOKEN=... proxy-sidecar --config enrollment-node.yaml
# `proxy-sidecar join TOKEN` enrolls and writes such a file in one step.

gateway:
  enrollment:
    state_dir: /var/lib/proxy-sidecar/node
    labels: {region: eu}

terminator:
  enabled: true
  backends:
    - name: ssh
      kind: tcp
      url: localhost:22
      allow_callers: ["sv::ops::*"]
