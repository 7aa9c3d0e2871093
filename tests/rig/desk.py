"""Where signed commands come from: a key, a signers file that has it, and the way to a gateway."""

import json
import subprocess
from pathlib import Path

from . import host
from .process import Lab
from .sidecar import Config, dialling

PRINCIPAL = "desk@example.com"


def make_key(path: Path) -> Path:
    keygen = host.tool("ssh-keygen", "apt-get install openssh-client")
    subprocess.run([keygen, "-q", "-t", "ed25519", "-N", "", "-f", path], check=True)
    return path


class Desk:
    def __init__(self, lab: Lab, binary: Path, gateway_port: int) -> None:
        self._binary, self._folder = binary, lab.folder / "desk"
        self._folder.mkdir()
        self.key = make_key(self._folder / "key")
        (self._folder / "signers").write_text(f"{PRINCIPAL} {Path(f'{self.key}.pub').read_text()}")
        (self._folder / "desk.yaml").write_text(json.dumps(dialling(gateway_port)))

    def executor(self, context: Config) -> Config:
        """The section for a node that lets this desk do what `context` says."""
        paths = {"state_dir": "jobs", "allowed_signers_file": str(self._folder / "signers")}
        contexts = [{"name": "desk", "signers": [PRINCIPAL], **context}]
        return {"executor": {"enabled": True, "contexts": contexts, **paths}}

    def argv(self, command: str, on: str, *rest: str | Path) -> list[str | Path]:
        return [self._binary, command, "--config", self._folder / "desk.yaml", "--key", self.key, "--on", on, *rest]
