"""A second network namespace, behind a path that delays and loses packets. Each direction does both."""

import os
import shutil
import subprocess
from dataclasses import dataclass
from pathlib import Path

from rig.host import RigError, in_private_network
from rig.process import Lab

NEAR, FAR = "192.0.2.1", "192.0.2.2"
TOOLS = ("vde_switch", "wirefilter", "ip", "nsenter", "unshare")


@dataclass(frozen=True)
class Far:
    # Runs a program at the far end.
    prefix: tuple[str, ...]


def lacking() -> str:
    """What this machine needs for such a path, if anything."""
    if not all(shutil.which(tool) for tool in TOOLS):
        return "apt-get install vde-switch vde-wirefilter iproute2"
    return "" if os.access("/dev/net/tun", os.W_OK) else "access to /dev/net/tun"


def lay(lab: Lab, round_trip_ms: int, loss_percent: float) -> Far:
    if not in_private_network():
        raise RigError("a lossy path is laid only in a private network")
    holder = lab.start("far network", ["unshare", "--net", "sleep", "infinity"])
    pid = str(holder.popen.pid)
    holder.wait_until(lambda: Path(f"/proc/{pid}/comm").read_text() == "sleep\n", "make its namespace")
    hub = lab.folder / "hub"
    start_with_console(lab, "vde_switch", "--hub", "--tap", "near", "--sock", str(hub))
    holder.wait_until((hub / "ctl").exists, "get its switch")
    start_with_console(lab, "wirefilter", "-v", f"{hub}:tap://far", f"-d{round_trip_ms / 2:g}", f"-l{loss_percent:g}")
    holder.wait_until(lambda: " far:" in Path("/proc/net/dev").read_text(), "get its device from wirefilter")
    far = Far(("nsenter", "--target", pid, "--net"))
    for prefix, command in [
        ((), f"link set far netns {pid}"),
        ((), f"address add {NEAR}/24 dev near"),
        ((), "link set near up"),
        (far.prefix, f"address add {FAR}/24 dev far"),
        (far.prefix, "link set far up"),
        (far.prefix, "link set lo up"),
    ]:
        if subprocess.run([*prefix, "ip", *command.split()], check=False).returncode:
            raise RigError(f"ip {command} failed")
    return far


def start_with_console(lab: Lab, *argv: str) -> None:
    """Such a program ends when its standard input does, so that is a pipe which stays open."""
    process = lab.enter_context(subprocess.Popen(argv, stdin=subprocess.PIPE, stdout=subprocess.DEVNULL))
    lab.callback(process.kill)
