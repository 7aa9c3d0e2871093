# A node that runs signed commands. docs/commands.md walks through it.
gateway:
  enrollment: {state_dir: /var/lib/proxy-sidecar/node}
executor:
  enabled: true
  state_dir: /var/lib/proxy-sidecar/jobs
  allowed_signers_file: /etc/proxy-sidecar/allowed_signers
  mcp_servers:
    notes: {command: [notes-server, --stdio]}
  contexts:
    - name: ops
      signers: ["*@ops.example"]
      commands: [[uptime], [systemctl, restart, "app-*"], [journalctl, "**"]]
      tools: ["notes.read_*", node.drain, node.rotate]
    - name: releases
      signers: [deploy@ci.example]
      write: [/srv/releases]
      user: deploy
audit: {path: /var/lib/proxy-sidecar/audit.jsonl}
