"""Child processes, seen from outside, and the ports they use."""

import http.client
import itertools
import os
import socket
import subprocess
import tempfile
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing, suppress
from pathlib import Path

from .host import RigError

LOOPBACK = "127.0.0.1"
KIB, MIB = 1 << 10, 1 << 20

# Below the range for outgoing connections, so that none of those takes a port while its owner restarts.
_PORTS = range(20000, 32000)
_next_port = itertools.count(os.getpid() * 101)


def free_port() -> int:
    """A port that is free for both TCP and UDP."""
    for _ in _PORTS:
        port = _PORTS[next(_next_port) % len(_PORTS)]
        with socket.socket() as tcp, socket.socket(type=socket.SOCK_DGRAM) as udp, suppress(OSError):
            tcp.bind((LOOPBACK, port))
            udp.bind((LOOPBACK, port))
            return port
    raise RigError("no port is free")


def address(port: int) -> str:
    return f"{LOOPBACK}:{port}"


def accepts(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex((LOOPBACK, port)) == 0


def get(port: int, path: str) -> bytes | None:
    """The body, if the answer is a 200."""
    with closing(http.client.HTTPConnection(LOOPBACK, port, timeout=5)) as connection:
        try:
            connection.request("GET", path)
            response = connection.getresponse()
            return response.read() if response.status == 200 else None
        except (OSError, http.client.HTTPException):
            return None


def eventually(check: Callable[[], object], within: float) -> bool:
    deadline = time.monotonic() + within
    while not check():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.05)
    return True


class Process:
    """A child with a folder of its own, where its output is kept."""

    def __init__(self, folder: Path, argv: Sequence[str | Path]) -> None:
        self.name, self.folder, self._argv = folder.name, folder, argv
        self.log_path = folder / "output.log"
        self.start()

    def start(self) -> None:
        env = {name: value for name, value in os.environ.items() if not _steers_a_sidecar(name)}
        with self.log_path.open("ab") as log:
            self.popen = subprocess.Popen(
                self._argv, cwd=self.folder, env=env, stdin=subprocess.DEVNULL, stdout=log, stderr=log
            )

    def kill(self) -> None:
        self.popen.kill()
        self.popen.wait()

    def log(self) -> str:
        return self.log_path.read_text(errors="replace")

    def check_running(self) -> None:
        if self.popen.poll() is not None:
            raise RigError(f"{self.name} exited with {self.popen.returncode}:\n{self.log()[-2000:]}")

    def wait_until(self, check: Callable[[], object], what: str, within: float = 30) -> None:
        done = eventually(lambda: self.popen.poll() is not None or check(), within)
        self.check_running()
        if not done:
            raise RigError(f"{self.name} did not {what} within {within} s:\n{self.log()[-2000:]}")

    def wait_for_port(self, port: int) -> None:
        self.wait_until(lambda: accepts(port), f"listen on port {port}")

    def cpu_seconds(self) -> float:
        self.check_running()
        # The id that clock_getcpuclockid(3) gives. /proc counts only in steps of 10 ms.
        return time.clock_gettime(~self.popen.pid << 3 | 2)

    def resident_bytes(self) -> int:
        return self._memory("VmRSS:")

    def peak_resident_bytes(self) -> int:
        return self._memory("VmHWM:")

    def descriptors(self) -> int:
        self.check_running()
        return len(os.listdir(f"/proc/{self.popen.pid}/fd"))

    def _memory(self, field: str) -> int:
        self.check_running()
        return int(Path(f"/proc/{self.popen.pid}/status").read_text().split(field)[1].split()[0]) * KIB


class Lab(ExitStack):
    """Owns processes and their folders. Leaving it ends them, and removes the folders unless one was given."""

    def __init__(self, folder: Path | None = None) -> None:
        super().__init__()
        self.folder = folder or Path(self.enter_context(tempfile.TemporaryDirectory(prefix="proxy-sidecar-")))
        self.processes: list[Process] = []

    def start(self, name: str, argv: Sequence[str | Path], files: dict[str, str] | None = None) -> Process:
        """Runs `argv` in a new folder that holds `files`."""
        folder = self.folder / name
        folder.mkdir()
        for file, text in (files or {}).items():
            (folder / file).write_text(text)
        process = Process(folder, argv)
        self.callback(process.kill)
        self.processes.append(process)
        return process


def _steers_a_sidecar(variable: str) -> bool:
    return variable.startswith(("AETHER", "PROXY_SIDECAR_")) or variable.lower().endswith("_proxy")
