"""What a gateway costs with many enrolled nodes. Each node is a process of ours, with its own key and TLS session."""

import json
import subprocess
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from rig.host import RigError
from rig.process import KIB, MIB, Lab, address, free_port, get
from rig.sidecar import CONFIG_FILE, Sidecar

from .measures import Bench
from .report import Samples

SIZES = (200, 2000)
TENANTS = 10
# Nodes start in groups, so that the run measures the gateway and not how this machine starts thousands of programs.
STARTED_AT_ONCE = 50
# Each node sends one heartbeat and one ping in this time.
IDLE_SECONDS = 12
PATIENCE_SECONDS = 300
# Each look at the gauge costs the gateway a pass over its nodes.
POLL_SECONDS = 0.2
MOST_KIB_EACH = 100
MOST_GROWTH = 12
SETTINGS = {
    "operators": ["sv::ops::*"],
    "access": [{"from": "sv::ops::*", "to": "*"}, {"from": "*", "to": "*", "same": ["tenant"]}],
}


@dataclass
class Costs:
    memory_mib: Samples
    idle_percent: Samples
    select_ms: Samples
    list_ms: Samples
    page_ms: Samples
    return_seconds: Samples
    return_cpu_seconds: Samples
    each_kib: Samples


class Fleet:
    def __init__(self, lab: Lab, binary: Path) -> None:
        self.lab, self.binary = lab, binary
        section = {"enabled": True, "listen": address(free_port()), "enrollment": {"state_dir": "state"}}
        self.gateway = Sidecar(lab, "gateway", binary, {"embedded_gateway": section | SETTINGS})
        token = self.run(CONFIG_FILE, "token", "sv::ops::laptop")
        self.run("laptop.yaml", "join", token, "--state-dir", "laptop")

    def run(self, file: str, *args: str) -> str:
        argv = [str(self.binary), *args, "--config", file]
        done = subprocess.run(argv, cwd=self.gateway.process.folder, capture_output=True, text=True, check=False)
        if done.returncode:
            raise RigError(f"{args[0]} exited with {done.returncode}: {done.stderr}")
        return done.stdout.strip()

    def grow_to(self, size: int) -> None:
        terms = ["sv::web::*", "--uses", str(size), "--ttl", "1h"]
        tokens = [self.run(CONFIG_FILE, "token", *terms, f"--tag=tenant=t{number}") for number in range(TENANTS)]
        for number in range(size):
            enrollment = {
                "state_dir": "state",
                "token": tokens[number % TENANTS],
                "labels": {"rack": str(number // 40)},
            }
            config = {"gateway": {"enrollment": enrollment}, "service": {"specifier": f"host-{number}"}}
            self.lab.start(f"node-{number}", [self.binary, "--config", CONFIG_FILE], {CONFIG_FILE: json.dumps(config)})
            if (number + 1) % STARTED_AT_ONCE == 0:
                self.wait_for(number + 1)
        self.wait_for(size)

    def wait_for(self, online: int) -> None:
        def are_online() -> bool:
            time.sleep(POLL_SECONDS)
            line = f'proxy_sidecar_nodes{{state="online"}} {online}\n'
            return line.encode() in (get(self.gateway.admin_port, "/metrics") or b"")

        self.gateway.process.wait_until(are_online, f"see {online} nodes online", PATIENCE_SECONDS)

    def select(self, selector: str, expected: int) -> None:
        found = len(json.loads(self.run("laptop.yaml", "nodes", "--json", "--on", selector)))
        if found != expected:
            raise RigError(f"{selector} took {found} nodes, and not {expected}")

    def load_page(self) -> None:
        if get(self.gateway.admin_port, "/status?rows=100") is None:
            raise RigError("the gateway did not answer /status")

    def restart(self, size: int) -> None:
        self.gateway.process.kill()
        self.gateway.process.start()
        self.wait_for(size)


def _seconds(work: Callable[[], None]) -> float:
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def _measure(bench: Bench, fleet: Fleet, size: int) -> Costs:
    def milliseconds(work: Callable[[], None]) -> Samples:
        return [_seconds(work) * 1e3 for _ in range(bench.rounds)]

    process = fleet.gateway.process
    empty = process.resident_bytes()
    fleet.grow_to(size)
    before_idling = process.cpu_seconds()
    time.sleep(IDLE_SECONDS)
    idle = (process.cpu_seconds() - before_idling) / IDLE_SECONDS
    selecting = milliseconds(lambda: fleet.select("sv::web::*,tenant=t3", size // TENANTS))
    listing = milliseconds(lambda: fleet.select("sv::web::*", size))
    paging = milliseconds(fleet.load_page)
    added = process.resident_bytes() - empty
    returning = _seconds(lambda: fleet.restart(size))
    cpu = process.cpu_seconds()
    return Costs([added / MIB], [idle * 100], selecting, listing, paging, [returning], [cpu], [added / size / KIB])


def fleet(bench: Bench) -> None:
    costs = {}
    for size in SIZES:
        with Lab() as lab:
            costs[size] = _measure(bench, Fleet(lab, bench.programs.sidecar), size)
    small, large = (vars(costs[size]) for size in SIZES)
    titles = {
        "memory_mib": "Memory for the nodes, MiB",
        "idle_percent": "Idle CPU, %",
        "select_ms": "`nodes --on` a tenth, ms",
        "list_ms": "`nodes --on` all, ms",
        "page_ms": "The page's poll, ms",
        "return_seconds": "All back after a restart, s",
        "return_cpu_seconds": "CPU for that, s",
    }
    for size in SIZES:
        measure = f"Gateway's memory for each of {size:,} enrolled nodes"
        bench.report.absolute(measure, costs[size].each_kib, "at most", MOST_KIB_EACH, "KiB")
    for name, title in titles.items():
        measure, peer = f"{SIZES[1]:,} enrolled nodes: {title}", f"{SIZES[0]} nodes"
        bench.report.ratio(measure, large[name], peer, small[name], "at most", MOST_GROWTH)
    rows = {f"{size:,} nodes": [vars(costs[size])[name] for name in titles] for size in SIZES}
    bench.report.detail("A gateway with enrolled nodes", list(titles.values()), rows)


FLEETS = {"fleet": fleet}
