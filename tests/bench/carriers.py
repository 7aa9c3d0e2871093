"""Each carrier between two enrolled ends: on loopback, and on a long path that loses packets."""

import json
import subprocess
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from rig import sidecar
from rig.host import RigError
from rig.process import LOOPBACK, Process, address, free_port
from rig.sidecar import CONFIG_FILE, Config

from . import lossy
from .contenders import BULK, SMALL, Contender, serve_files
from .measures import Bench, costs, medians, rates, speeds, tails
from .wrk import Run

GRPC, WEBSOCKET, QUIC = "gRPC over TLS", "WebSocket in TLS", "QUIC"
SCHEMES = {GRPC: "", WEBSOCKET: "wss://", QUIC: "quic://"}
ROUND_TRIP_MS, LOSS_PERCENT = 50, 1
# At 50 ms each, a p99 needs many connections and a long turn.
LOSSY_CONNECTIONS, LOSSY_STRETCH, LOSSY_ROUNDS = 8, 4, 3
RAMP_SECONDS = 2


@dataclass(frozen=True)
class End:
    sections: Config
    host: str = LOOPBACK
    # Runs its program in another network.
    prefix: Sequence[str] = ()


def link(bench: Bench, name: str, scheme: str, hub: End, node: End, identity: str) -> tuple[Process, Process]:
    """Starts `hub` with a gateway, and `node`, which enrolls there."""

    def start(role: str, end: End, sections: Config) -> Process:
        argv: list[str | Path] = [*end.prefix, bench.programs.sidecar, "--config", CONFIG_FILE]
        return bench.lab.start(f"{name}, {role}", argv, {CONFIG_FILE: json.dumps(end.sections | sections)})

    listen = f"{hub.host}:{free_port()}"
    enrollment = {"state_dir": "state", "advertise": scheme + listen}
    settings = {"enabled": True, "listen": listen, "quic": True, "enrollment": enrollment}
    gateway = start("gateway", hub, {"embedded_gateway": settings})
    gateway.wait_until(lambda: "connected to the gateway" in gateway.log(), "start")
    argv = [str(bench.programs.sidecar), "token", "--config", CONFIG_FILE, identity]
    token = subprocess.run(argv, cwd=gateway.folder, capture_output=True, text=True, check=False)
    if token.returncode:
        raise RigError(f"no token was issued: {token.stderr}")
    return gateway, start("node", node, {"gateway": {"enrollment": {"state_dir": "state", "token": token.stdout}}})


def pair(bench: Bench, carrier: str, origin: Contender, far: Sequence[str] = (), node_calls: bool = False) -> Contender:
    """An initiator here, and a terminator where `far` runs it. The one that is not the node has the gateway."""
    port, name = free_port(), f"{carrier}, the node {'calls' if node_calls else 'serves'}"
    hosts = (lossy.NEAR, lossy.FAR) if far else (LOOPBACK, LOOPBACK)
    calling = End(sidecar.initiator("files", port), hosts[0])
    serving = End(sidecar.terminator({"url": f"http://{address(origin.port)}"}), hosts[1], far)
    if node_calls:
        hub = replace(serving, sections=serving.sections | sidecar.service("files"))
        processes = link(bench, name, SCHEMES[carrier], hub, calling, sidecar.topic("caller"))
    else:
        processes = link(bench, name, SCHEMES[carrier], calling, serving, sidecar.topic("files"))
    return Contender(carrier, port, processes, ours=True).checked()


def carriers(bench: Bench) -> None:
    field = [pair(bench, carrier, bench.origin) for carrier in SCHEMES]
    many, one, bulk = (bench.compare(field, *load) for load in ((SMALL, 32), (SMALL, 1), (BULK, 1)))
    measure = "Requests/s on a WebSocket, 1 KiB, 32 connections"
    bench.report.ratio(measure, rates(many[WEBSOCKET]), GRPC, rates(many[GRPC]), "at least", 0.7)
    rows = {name: [rates(many[name]), costs(many[name]), medians(one[name]), speeds(bulk[name])] for name in SCHEMES}
    head = ["Requests/s", "CPU per request, µs", "Median on one connection, ms", "One bulk stream, MB/s"]
    bench.report.detail("Each carrier on loopback", head, rows)


def lossy_path(bench: Bench) -> None:
    far = lossy.lay(bench.lab, ROUND_TRIP_MS, LOSS_PERCENT)
    origin = serve_files(bench.lab, bench.programs, "far nginx", far.prefix)
    bench = replace(bench, rounds=min(bench.rounds, LOSSY_ROUNDS), seconds=bench.seconds * LOSSY_STRETCH)
    for node_calls, title in ((False, "from a node"), (True, "to a node")):
        field = [pair(bench, carrier, origin, far.prefix, node_calls) for carrier in SCHEMES]
        turns = bench.in_turns({each.name: partial(beside_bulk, bench, each) for each in field})
        small, bulk = ({name: [turn[part] for turn in each] for name, each in turns.items()} for part in (0, 1))
        measure = f"p99 on QUIC beside bulk {title}, {ROUND_TRIP_MS} ms and {LOSS_PERCENT}% loss, ms"
        bench.report.ratio(measure, tails(small[QUIC]), GRPC, tails(small[GRPC]), "at most", 0.5)
        rows = {name: [medians(small[name]), tails(small[name]), speeds(bulk[name])] for name in SCHEMES}
        head = ["Median, ms", "p99, ms", "Bulk, MB/s"]
        bench.report.detail(f"Small requests beside one bulk stream {title}, on the lossy path", head, rows)


def beside_bulk(bench: Bench, ours: Contender, seconds: int) -> tuple[Run, Run]:
    with ThreadPoolExecutor(1) as pool:
        stream = pool.submit(bench.load, ours, BULK, 1, RAMP_SECONDS + seconds + 1)
        time.sleep(RAMP_SECONDS)
        runs = bench.load(ours, SMALL, LOSSY_CONNECTIONS, seconds), stream.result()
    # What is left of the bulk must not share the path with the next turn.
    bench.load(ours, SMALL, 1, 1)
    return runs


CARRIERS = {"carriers": carriers, "lossy": lossy_path}
