"""What a gateway costs with many sessions, and a terminator with many backends."""

import time
from collections.abc import Callable
from dataclasses import replace

from rig import sidecar
from rig.host import RigError
from rig.process import KIB, MIB, Lab, address, free_port, get
from rig.sidecar import Config, Sidecar

from .contenders import SMALL, Contender
from .measures import Bench, costs
from .report import Samples
from .sessions import idle_sessions

SESSIONS = (200, 2000)
BACKENDS = (1000, 10_000)
CONNECTIONS = 32


def _milliseconds(work: Callable[[], object]) -> float:
    started = time.perf_counter()
    work()
    return (time.perf_counter() - started) * 1e3


def _status_times(bench: Bench, process: Sidecar) -> Samples:
    def ask() -> None:
        if get(process.admin_port, "/status") is None:
            raise RigError(f"{process.process.name} did not answer /status")

    return [_milliseconds(ask) for _ in range(bench.rounds)]


def _request_costs(bench: Bench, port: int, process: Sidecar) -> Samples:
    """In `process` alone."""
    way = Contender(process.process.name, port, (process.process,), ours=True).checked()
    return costs(bench.compare([way], SMALL, CONNECTIONS)[way.name])


def _serving(gateway: int, *backends: Config) -> Config:
    return sidecar.dialling(gateway) | sidecar.service("files") | sidecar.terminator(*backends)


def _with_sessions(bench: Bench, count: int) -> list[Samples]:
    lab, binary, port, http = bench.lab, bench.programs.sidecar, free_port(), free_port()
    gateway = Sidecar(lab, "gateway", binary, sidecar.embedded_gateway(port))
    Sidecar(lab, "terminator", binary, _serving(port, {"name": "files", "url": f"http://{address(bench.origin.port)}"}))
    Sidecar(lab, "initiator", binary, sidecar.dialling(port) | sidecar.initiator("files", http))
    process = gateway.process
    empty, before_joining = process.resident_bytes(), process.cpu_seconds()
    with idle_sessions(port, count):
        joined, full = process.cpu_seconds(), process.resident_bytes()
        time.sleep(bench.seconds)
        idle = (process.cpu_seconds() - joined) / bench.seconds
        requests, status = _request_costs(bench, http, gateway), _status_times(bench, gateway)
        if gateway.metric("gateway_sessions") != count + 2:
            raise RigError("some sessions did not last")
        before_leaving = process.cpu_seconds()
    process.wait_until(lambda: gateway.metric("gateway_sessions") == 2, "see the sessions end")
    each = [(joined - before_joining) / count * 1e6], [(process.cpu_seconds() - before_leaving) / count * 1e6]
    return [[full / MIB], [(full - empty) / count / KIB], [idle * 100], *each, requests, status]


def sessions(bench: Bench) -> None:
    rows = {}
    for count in SESSIONS:
        with Lab() as lab:
            rows[f"{count:,} sessions"] = _with_sessions(replace(bench, lab=lab), count)
    head = ["Memory, MiB", "For each, KiB", "Idle CPU, %", "CPU to join, µs", "To leave, µs"]
    bench.report.detail("A gateway with idle sessions", [*head, "CPU per request, µs", "/status, ms"], rows)


def _reload(terminator: Sidecar, config: Config) -> float:
    """From the signal to the log line."""
    process, done = terminator.process, "config reloaded"
    before = process.log().count(done)
    terminator.reload(config)

    def wait() -> None:
        deadline = time.monotonic() + 120
        while process.log().count(done) == before:
            if time.monotonic() > deadline:
                raise RigError(f"{process.name} did not reload:\n{process.log()[-2000:]}")
            time.sleep(0.002)

    return _milliseconds(wait)


def _with_backends(bench: Bench, count: int) -> list[Samples]:
    lab, binary, port, http = bench.lab, bench.programs.sidecar, free_port(), free_port()
    url = f"http://{address(bench.origin.port)}"

    def config(version: int) -> Config:
        """The request names no backend, and only the last one allows its path."""
        others: list[Config] = [
            {"name": f"app-{number}", "url": url, "allow_paths": [f"/app/{number}/{version}/*"]}
            for number in range(count - 1)
        ]
        return _serving(port, *others, {"name": "files", "url": url, "allow_paths": ["/files/*"]})

    Sidecar(lab, "initiator", binary, sidecar.embedded_gateway(port) | sidecar.initiator("files", http))
    terminator = Sidecar(lab, "terminator", binary, config(0))
    memory = terminator.process.resident_bytes() / MIB
    requests, status = _request_costs(bench, http, terminator), _status_times(bench, terminator)
    reloads = [_reload(terminator, config(version + 1)) for version in range(bench.rounds)]
    return [[memory], requests, status, reloads, [terminator.process.peak_resident_bytes() / MIB]]


def backends(bench: Bench) -> None:
    rows = {}
    for count in BACKENDS:
        with Lab() as lab:
            rows[f"{count:,} backends"] = _with_backends(replace(bench, lab=lab), count)
    head = ["Memory, MiB", "CPU per request, µs", "/status, ms", "Reload, ms", "Peak memory with reloads, MiB"]
    bench.report.detail("A terminator with many backends", head, rows)


SCALES = {measure.__name__: measure for measure in (sessions, backends)}
