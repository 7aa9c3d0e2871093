"""Signed commands: on many nodes beside ClusterShell over OpenSSH, with much output, and `copy` beside a tunnel."""

import filecmp
import json
import os
import socket
import subprocess
import threading
import time
from collections.abc import Sequence
from functools import partial
from pathlib import Path

from rig import host, sidecar, sshd
from rig.desk import Desk, make_key
from rig.host import RigError
from rig.process import KIB, LOOPBACK, MIB, Lab, Process, address, free_port
from rig.sidecar import CONFIG_FILE, Config, Sidecar

from .measures import Bench
from .report import Samples

FEW, MANY = 100, 1000
OUTPUT_BYTES = 1 << 30
FILE_BYTES = 512 * MIB
PATIENCE_SECONDS = 300
# The most that one sshd listens on.
ADDRESSES_PER_SSHD = 16


def _seconds(argv: Sequence[str | Path]) -> float:
    started = time.perf_counter()
    done = subprocess.run(argv, stdin=subprocess.DEVNULL, capture_output=True, timeout=PATIENCE_SECONDS, check=False)
    if done.returncode:
        raise RigError(f"{argv[0]} exited with {done.returncode}: {done.stderr[-1000:]!r}")
    return time.perf_counter() - started


def _start_nodes(bench: Bench, desk: Desk, gateway: Sidecar, port: int, numbers: range) -> str:
    """Each is a process with a folder of its own. Returns the `--on` for all up to the last."""
    for number in numbers:
        config = sidecar.dialling(port) | sidecar.service(f"n{number}") | desk.executor({"commands": [["true"]]})
        argv: list[str | Path] = [bench.programs.sidecar, "--config", CONFIG_FILE]
        bench.lab.start(f"n{number}", argv, {CONFIG_FILE: json.dumps(config)})
    gateway.process.wait_until(lambda: gateway.metric("gateway_sessions") == numbers.stop, "see every node", 120)
    names = bench.lab.folder / f"nodes-{numbers.stop}"
    names.write_text("\n".join(sidecar.topic(f"n{number}") for number in range(numbers.stop)))
    return f"@{names}"


def _has_logged(process: Process, text: str) -> bool:
    return text in process.log()


def _start_sshds(lab: Lab, key: Path) -> list[str | Path]:
    """Returns the command that runs `true` through them, on `FEW` loopback addresses."""
    program = sshd.program()
    port, host_key, home = free_port(), make_key(lab.folder / "host-key"), lab.folder / "home"
    home.mkdir()
    addresses = [f"127.0.0.{number}" for number in range(1, FEW + 1)]
    for first in range(0, FEW, ADDRESSES_PER_SSHD):
        lines = [
            *(f"ListenAddress {each}:{port}" for each in addresses[first : first + ADDRESSES_PER_SSHD]),
            f"HostKey {host_key}",
            f"AuthorizedKeysFile {key}.pub",
            # With a home that has start-up files, the shell would be what is measured.
            f"SetEnv HOME={home}",
            # The default of newer versions takes several times as long.
            "KexAlgorithms curve25519-sha256",
            *("PasswordAuthentication no", "StrictModes no", "UsePAM no", "PidFile none", f"MaxStartups {FEW}"),
        ]
        name = f"sshd-{first}"
        argv: list[str | Path] = [program, "-D", "-e", "-f", lab.folder / name / "config"]
        server = lab.start(name, argv, {"config": "\n".join(lines)})
        server.wait_until(partial(_has_logged, server, "listening"), "listen")
    known = lab.folder / "known-hosts"
    known.write_text(f"* {Path(f'{host_key}.pub').read_text()}")
    options = f"-F none -p {port} -i {key} -oIdentitiesOnly=yes -oIdentityAgent=none -oUserKnownHostsFile={known}"
    clush = host.tool("clush", "apt-get install clustershell")
    return [clush, "-S", "-n", "-f", str(FEW), "-o", options, "-w", f"127.0.0.[1-{FEW}]", "true"]


def _in_turns(bench: Bench, ours: Sequence[str | Path], theirs: Sequence[str | Path]) -> tuple[Samples, Samples]:
    times = bench.in_turns({"ours": lambda _: _seconds(ours), "theirs": lambda _: _seconds(theirs)})
    return times["ours"], times["theirs"]


def fan_out(bench: Bench) -> None:
    port = free_port()
    gateway = Sidecar(bench.lab, "gateway", bench.programs.sidecar, sidecar.embedded_gateway(port))
    desk = Desk(bench.lab, bench.programs.sidecar, port)
    on_few = desk.argv("exec", _start_nodes(bench, desk, gateway, port, range(FEW)), "--", "true")
    ours, theirs = _in_turns(bench, on_few, _start_sshds(bench.lab, desk.key))
    bench.report.ratio(f"`exec -- true` on {FEW} nodes, s", ours, "clush over OpenSSH", theirs, "at most", 0.2)
    on_many = desk.argv("exec", _start_nodes(bench, desk, gateway, port, range(FEW, MANY)), "--", "true")
    many, few = _in_turns(bench, on_many, on_few)
    bench.report.ratio(f"The same on {MANY:,} nodes, s", many, f"{FEW} nodes", few, "at most", 12)


def _one_node(bench: Bench, sections: Config) -> tuple[Sidecar, Desk, int]:
    lab, binary, port = bench.lab, bench.programs.sidecar, free_port()
    Sidecar(lab, "gateway", binary, sidecar.embedded_gateway(port))
    desk = Desk(lab, binary, port)
    context: Config = {"commands": [["head", "**"]], "read": [str(lab.folder)], "write": [str(lab.folder)]}
    config = sidecar.dialling(port) | sidecar.service("node") | desk.executor(context) | sections
    return Sidecar(lab, "node", binary, config), desk, port


def _peak_while_printing(argv: Sequence[str | Path]) -> float:
    """The command's memory. Its reader starts late, so that the job is far ahead."""
    with subprocess.Popen(argv, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, bufsize=0) as command:
        assert command.stdout
        time.sleep(1)
        length = peak = 0
        while piece := command.stdout.read(MIB):
            length += len(piece)
            # It cannot have exited while this much is still to be written.
            if length < OUTPUT_BYTES - MIB and length % (16 * MIB) < len(piece):
                peak = int(Path(f"/proc/{command.pid}/status").read_text().split("VmHWM:")[1].split()[0]) * KIB
    if command.returncode or length != OUTPUT_BYTES:
        raise RigError(f"exec exited with {command.returncode} after {length} of {OUTPUT_BYTES} bytes")
    return peak / MIB


def output(bench: Bench) -> None:
    node, desk, _ = _one_node(bench, {})
    argv = desk.argv("exec", sidecar.topic("node"), "--", "head", "-c", str(OUTPUT_BYTES), "/dev/zero")
    command = _peak_while_printing(argv)
    bench.report.absolute("Memory of the command line for 1 GiB of output, MiB", [command], "at most", 50, "MiB")
    bench.report.absolute("The same of the node, MiB", [node.process.peak_resident_bytes() / MIB], "at most", 50, "MiB")


def _send(listener: socket.socket, file: Path) -> None:
    connection, _ = listener.accept()
    with connection, file.open("rb") as source:
        connection.sendfile(source)


def _through_tunnel(listener: socket.socket, port: int, file: Path, target: Path) -> float:
    """From a file to a file, as `copy` does."""
    sender = threading.Thread(target=_send, args=(listener, file))
    sender.start()
    started, buffer = time.perf_counter(), memoryview(bytearray(MIB))
    with socket.create_connection((LOOPBACK, port), PATIENCE_SECONDS) as connection, target.open("wb", 0) as sink:
        while length := connection.recv_into(buffer):
            sink.write(buffer[:length])
    sender.join()
    return time.perf_counter() - started


def copy(bench: Bench) -> None:
    lab, forward = bench.lab, free_port()
    listener = lab.enter_context(socket.create_server((LOOPBACK, 0)))
    listener.settimeout(PATIENCE_SECONDS)
    backend: Config = {"kind": "tcp", "url": address(listener.getsockname()[1]), "max_bytes": "unlimited"}
    _, desk, port = _one_node(bench, sidecar.terminator(backend))
    calling = sidecar.dialling(port) | sidecar.initiator("node", free_port(), {"listen": address(forward)})
    Sidecar(lab, "initiator", bench.programs.sidecar, calling)
    file, target = lab.folder / "file", lab.folder / "target"
    file.write_bytes(os.urandom(MIB) * (FILE_BYTES // MIB))
    ways = {
        "tunnel": partial(_through_tunnel, listener, forward, file, target),
        "to": partial(_seconds, desk.argv("copy", sidecar.topic("node"), file, f":{target}")),
        "from": partial(_seconds, desk.argv("copy", sidecar.topic("node"), f":{file}", target)),
    }

    def rate(way: str, _: int) -> float:
        # No turn pays for writing out what the last has left in memory.
        os.sync()
        seconds = ways[way]()
        if not filecmp.cmp(file, target, shallow=False):
            raise RigError(f"the file has not arrived whole by way of {way}")
        target.unlink()
        return FILE_BYTES / seconds / 1e6

    rates = bench.in_turns({way: partial(rate, way) for way in ways})
    for way in ("to", "from"):
        bench.report.ratio(f"`copy` {way} a node, MB/s", rates[way], "a tunnel", rates["tunnel"], "at least", 0.5)


COMMANDS = {"exec": fan_out, "output": output, "copy": copy}
