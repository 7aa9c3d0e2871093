"""A portal with its provider, and a node that has joined through the portal's port."""

import os
import subprocess
from pathlib import Path

from rig import host, sidecar, sshd, tls
from rig.desk import make_key
from rig.process import LOOPBACK, Lab, address, free_port
from rig.sidecar import CONFIG_FILE, Config, Sidecar

NODE = "sv::db::one"
# Browsers and curl take every name under localhost for loopback.
OWN, WIKI = "localhost", "wiki.localhost"


class Site:
    def __init__(self, lab: Lab, binary: Path, modules: Path) -> None:
        self.lab, self.binary, self._port = lab, binary, free_port()
        self.url, self.wiki = (f"https://{name}:{self._port}" for name in (OWN, WIKI))
        self._tls = tls.self_signed(lab.folder, OWN, WIKI)
        self.certificate = str(self._tls["cert_file"])
        os.environ["SSL_CERT_FILE"] = self.certificate
        self.user_key, self._terminal_key = (make_key(lab.folder / name) for name in ("user", "terminal"))
        provider, app = self._start_servers(modules)
        self.portal = Sidecar(lab, "portal", binary, self._portal_file(provider))
        self.node = Sidecar(lab, "node", binary, self._node_file(app, sshd.start(lab, self.user_key)))

    def _start_servers(self, modules: Path) -> tuple[int, int]:
        provider, app = free_port(), free_port()
        (self.lab.folder / "node_modules").symlink_to(modules)
        argv = [str(host.tool("node", "apt-get install nodejs")), "servers.mjs", str(provider), str(app)]
        script = {"servers.mjs": Path(__file__).with_name("servers.mjs").read_text()}
        self.lab.start("servers", [*argv, f"{self.url}/.portal/callback"], script).wait_for_port(app)
        return provider, app

    def _portal_file(self, provider: int) -> Config:
        oidc = {"issuer": f"http://{address(provider)}", "client_id": "portal", "client_secret": "a made-up+secret"}
        enrollment = {"state_dir": "state", "advertise": f"wss://{OWN}:{self._port}/.portal/link"}
        portal = {
            "enabled": True,
            "listen": f"{LOOPBACK}:{self._port}",
            "public_url": self.url,
            "tls": self._tls,
            "oidc": oidc | {"user_claim": "email"},
            "routes": [
                {"host": WIKI, "topic": NODE, "backend_name": "wiki"},
                {"host": "vault.localhost", "topic": "sv::vault"},
                {"host": "*.db.internal", "topic": "sv::db::$1", "backend_name": "ssh"},
                {"host": "wiki.internal", "topic": NODE, "backend_name": "raw"},
            ],
            "terminal": {"key_file": str(self._terminal_key)},
            "roles": [{"groups": ["dba"], "topics": ["sv::db::*"], "verbs": ["http", "connect", "terminal"]}],
        }
        gateway = {"enabled": True, "listen": address(free_port()), "enrollment": enrollment}
        return sidecar.service("portal") | {"embedded_gateway": gateway, "portal": portal}

    def _node_file(self, app: int, ssh: int) -> Config:
        issue = [str(self.binary), "token", NODE, "--tag", "env=prod", "--config", CONFIG_FILE]
        token = subprocess.run(issue, cwd=self.portal.process.folder, capture_output=True, text=True, check=True).stdout
        signers = self.lab.folder / "signers"
        signers.write_text(f"portal {Path(f'{self._terminal_key}.pub').read_text()}")
        contexts = [{"name": "people", "signers": ["portal"], "terminal": True}]
        executor = {"enabled": True, "state_dir": "jobs", "allowed_signers_file": str(signers), "contexts": contexts}
        backends = sidecar.terminator(
            {"name": "wiki", "url": f"http://{address(app)}", "allow_callers": ["sv::portal::*"]},
            {"name": "ssh", "kind": "tcp", "url": address(ssh)},
            {"name": "raw", "kind": "tcp", "url": address(app)},
        )
        return backends | {"gateway": {"enrollment": {"state_dir": "state", "token": token}}, "executor": executor}
