"""The directory beside the release: its store, its nodes and its commands. They work, or are told why not."""

import json
import subprocess
from pathlib import Path

from rig.process import address, eventually, free_port
from rig.sidecar import CONFIG_FILE, Config, Sidecar, topic

from .builds import Build
from .chain import Chain, expect, http_backend
from .servers import PATIENCE


def run(build: Build, folder: Path, *args: str) -> tuple[int, str]:
    """The exit code, and standard output if that is 0 or else standard error."""
    argv = [str(build.binary), *args, "--config", CONFIG_FILE]
    done = subprocess.run(argv, cwd=folder, capture_output=True, text=True, timeout=60, check=False)
    return done.returncode, (done.stderr if done.returncode else done.stdout).strip()


def directory(chain: Chain) -> None:
    """The node is of the terminator's build, and the commands are of the initiator's."""
    gateway, node, commands = chain.mix.gateway, chain.mix.terminator, chain.mix.initiator
    section = {"enabled": True, "listen": address(free_port()), "enrollment": {"state_dir": "state"}}
    hub = Sidecar(chain.lab, "hub", gateway.binary, {"embedded_gateway": section}).process.folder
    enrollment = {"state_dir": "state", "token": run(gateway, hub, "token", topic("db"))[1]}
    serving: Config = {"terminator": {"enabled": True, "backends": [http_backend(chain.web.port)]}}
    member = Sidecar(chain.lab, "member", node.binary, {"gateway": {"enrollment": enrollment}} | serving).process.folder

    def is_online() -> bool:
        return bool(json.loads(run(gateway, hub, "nodes", "--json")[1])[0]["state"] == "online")

    expect(eventually(is_online, PATIENCE), True, "whether the node is online")
    code, listing = run(commands, hub, "nodes", "--json")
    if gateway.is_new and not commands.is_new:
        expect((code, "is in format 2" in listing), (1, True), "what a released command says of the new store")
        return
    expect(json.loads(listing)[0]["state"], "online", "the node's state")
    if not commands.is_new:
        return
    expect("os" in json.loads(listing)[0]["facts"], gateway.is_new and node.is_new, "whether the node has facts")
    code, told = run(commands, hub, "tag", "--on", "node.version=0.*", "env=prod")
    expect((code, "restart it" in told), (0, False) if gateway.is_new else (1, True), f"tag, which said {told!r}")
    code, told = run(commands, member, "nodes", "--on", "env=prod")
    wanted = (0, topic("db")) if gateway.is_new else (1, "has no directory")
    expect((code, wanted[1] in told), (wanted[0], True), f"nodes from afar, which said {told!r}")
    expect(run(commands, hub, "revoke", "--on", "sv::db::*")[0], 0, "the exit code of revoke")
    expect(json.loads(run(gateway, hub, "nodes", "--json")[1])[0]["state"], "revoked", "the node's last state")


CASES = [directory]
