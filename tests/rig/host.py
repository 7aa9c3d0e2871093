"""Finding and building programs, and preparing this process to run them."""

import fcntl
import json
import os
import resource
import shutil
import signal
import socket
import struct
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
OUTER_NETWORK = "RIG_OUTER_NETWORK"
SIOCSIFFLAGS, IFF_UP = 0x8914, 1


class RigError(Exception):
    """The run cannot go on, and the message says why."""


def note(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def run_main(main: Callable[[], bool]) -> None:
    """Exits with 0 if `main` passes, 1 if it does not, and 2 if it could not run."""
    # SIGTERM unwinds like Ctrl-C, so that no child is left behind.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        sys.exit(0 if main() else 1)
    except RigError as error:
        note(f"error: {error}")
        sys.exit(2)
    except KeyboardInterrupt:
        sys.exit(130)


def tool(name: str, remedy: str) -> Path:
    found = shutil.which(name) or shutil.which(name, path="/usr/sbin:/usr/local/sbin")
    if not found:
        raise RigError(f"{name} is not installed: {remedy}")
    return Path(found)


def executable(text: str) -> Path:
    path = Path(text).absolute()
    if not (path.is_file() and os.access(path, os.X_OK)):
        raise RigError(f"{text} is not an executable file")
    return path


def cargo(*args: str | Path) -> str:
    argv = [tool("cargo", "see https://rustup.rs"), *args]
    done = subprocess.run(argv, cwd=ROOT, stdout=subprocess.PIPE, text=True, check=False)
    if done.returncode:
        raise RigError(f"cargo {args[0]} failed")
    return done.stdout


def build_sidecar() -> Path:
    output = cargo("build", "--release", "--locked", "--bin=proxy-sidecar", "--message-format=json-render-diagnostics")
    return next(Path(path) for line in output.splitlines() if (path := json.loads(line).get("executable")))


def allow_descriptors(needed: int) -> None:
    """Raises the limit on open files, for children too."""
    _, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if hard < needed:
        raise RigError(f"this needs {needed} open files and the hard limit is {hard}: raise it with ulimit -Hn")
    resource.setrlimit(resource.RLIMIT_NOFILE, (hard, hard))


def in_private_network() -> bool:
    current = os.readlink("/proc/self/ns/net")
    return os.environ.get(OUTER_NETWORK, current) != current


def enter_private_network(*more_args: str) -> None:
    """Starts this program again in a network that has only loopback, unless that has happened already."""
    if in_private_network():
        with socket.socket() as control:
            fcntl.ioctl(control, SIOCSIFFLAGS, struct.pack("16sH22x", b"lo", IFF_UP))
        return
    unshare = [str(tool("unshare", "apt-get install util-linux")), "--net"]
    if os.geteuid() != 0:
        unshare += ["--map-current-user", "--keep-caps"]
    if subprocess.run([*unshare, "true"], check=False).returncode:
        raise RigError("this needs a network namespace and none can be made: allow user namespaces, or use root")
    os.environ[OUTER_NETWORK] = os.readlink("/proc/self/ns/net")
    os.execv(unshare[0], [*unshare, sys.executable, *sys.orig_argv[1:], *more_args])
