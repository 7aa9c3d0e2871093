"""An OpenSSH server that admits one key."""

import os
from pathlib import Path

from . import host
from .desk import make_key
from .process import Lab, address, free_port


def program() -> Path:
    """sshd, with what it needs to start."""
    if os.geteuid() == 0:
        # Root's sshd insists on this empty folder, which no init script has made in a container.
        Path("/run/sshd").mkdir(exist_ok=True)
    return host.tool("sshd", "apt-get install openssh-server")


def start(lab: Lab, user_key: Path) -> int:
    """Returns its port on loopback."""
    port = free_port()
    config = f"""
        ListenAddress {address(port)}
        HostKey "{make_key(lab.folder / "host key")}"
        AuthorizedKeysFile {user_key}.pub
        StrictModes no
        AuthenticationMethods publickey
        PidFile none
        Subsystem sftp internal-sftp
    """
    argv: list[str | Path] = [program(), "-D", "-e", "-f", lab.folder / "sshd/config"]
    lab.start("sshd", argv, {"config": config}).wait_for_port(port)
    return port
