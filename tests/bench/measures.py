"""Each measure starts its own contenders, loads them in turns, and adds its rows to the report."""

import time
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

from rig.process import KIB, MIB, Lab

from . import clients, contenders
from .contenders import BULK, SMALL, Contender, Programs
from .report import Report, Samples
from .wrk import Run, Wrk

T = TypeVar("T")

IDLE_TUNNELS = 5000
ROUND_TRIP_MS = 50
LOSS_CONNECTIONS, LOSS_REQUESTS = 1024, 100_000
# Lets the work that wrk abandons at the end of a turn wind down before the next.
PAUSE_SECONDS = 0.1


@dataclass(frozen=True)
class Bench:
    lab: Lab
    programs: Programs
    origin: Contender
    wrk: Wrk
    report: Report
    rounds: int
    seconds: int

    def pair(self, delay_ms: int = 0) -> tuple[Contender, Contender]:
        return contenders.start_pair(self.lab, self.programs, self.origin, delay_ms)

    def peers(self) -> list[Contender]:
        """nginx alone, nginx as a proxy, and rathole."""
        starts = (contenders.start_nginx_proxy, contenders.start_rathole)
        return [self.origin, *(start(self.lab, self.programs, self.origin) for start in starts)]

    def load(self, contender: Contender, path: str, connections: int, seconds: int) -> Run:
        run = self.wrk.run(contender, path, connections, seconds)
        self.note_errors(contender, f"{path} on {connections} connections", run.errors)
        return run

    def note_errors(self, contender: Contender, load: str, errors: Counter[str]) -> None:
        if errors:
            counts = ", ".join(f"{count} {kind}" for kind, count in errors.items())
            self.report.add_errors(f"{contender.name}, {load}", counts, contender.ours)

    def in_turns(self, turns: dict[str, Callable[[int], T]]) -> dict[str, list[T]]:
        """After a second each to warm up, each has a turn in every round, and a different one goes first."""
        names = list(turns)
        results: dict[str, list[T]] = {name: [] for name in names}
        for name in names:
            turns[name](1)
        for round_number in range(self.rounds):
            first = round_number % len(names)
            for name in names[first:] + names[:first]:
                time.sleep(PAUSE_SECONDS)
                results[name].append(turns[name](self.seconds))
        return results

    def compare(self, field: list[Contender], path: str, connections: int) -> dict[str, list[Run]]:
        return self.in_turns({each.name: partial(self.load, each, path, connections) for each in field})


def rates(runs: list[Run]) -> Samples:
    return [run.requests_per_second for run in runs]


def speeds(runs: list[Run]) -> Samples:
    return [run.megabytes_per_second for run in runs]


def medians(runs: list[Run]) -> Samples:
    return [run.median_ms for run in runs]


def tails(runs: list[Run]) -> Samples:
    return [run.p99_ms for run in runs]


def costs(runs: list[Run]) -> Samples:
    return [run.cpu_us_per_request for run in runs]


def peak_memory(contender: Contender) -> Samples:
    return [sum(process.peak_resident_bytes() for process in contender.processes) / MIB]


def describe_costs(bench: Bench, title: str, field: list[Contender], runs: dict[str, list[Run]]) -> None:
    rows = {each.name: [rates(runs[each.name]), costs(runs[each.name]), peak_memory(each)] for each in field}
    bench.report.detail(title, ["Requests/s", "CPU per request, µs", "Peak memory, MiB"], rows)


def throughput(bench: Bench) -> None:
    ours, _ = bench.pair()
    field = [*bench.peers(), ours]
    runs = bench.compare(field, SMALL, 32)
    measure = "Requests/s, 1 KiB, 32 connections"
    bench.report.ratio(measure, rates(runs[ours.name]), "rathole", rates(runs["rathole"]), "at least", 0.8)
    describe_costs(bench, "1 KiB on 32 connections, with the costs of both ends together", field, runs)


def latency(bench: Bench) -> None:
    ours, _ = bench.pair()
    runs = bench.compare([*bench.peers(), ours], SMALL, 1)
    measure = "Median latency, one connection, ms"
    bench.report.ratio(measure, medians(runs[ours.name]), "rathole", medians(runs["rathole"]), "at most", 2)
    rows = {name: [medians(each), tails(each)] for name, each in runs.items()}
    bench.report.detail("1 KiB on one connection", ["Median, ms", "p99, ms"], rows)


def bulk(bench: Bench) -> None:
    http, tunnel = bench.pair()
    runs, alone = bench.compare([bench.origin, http, tunnel], BULK, 1), bench.origin.name
    for ours, way in ((http, "HTTP"), (tunnel, "a tunnel")):
        measure = f"One bulk stream as {way}, MB/s"
        bench.report.ratio(measure, speeds(runs[ours.name]), alone, speeds(runs[alone]), "at least", 0.7)
    bench.report.detail("One bulk stream", ["MB/s"], {name: [speeds(each)] for name, each in runs.items()})


def go(bench: Bench) -> None:
    gateway = contenders.start_aetherlite(bench.lab, bench.programs)
    theirs = contenders.start_go_terminator(bench.lab, bench.programs, bench.origin, gateway)
    ours = contenders.start_our_terminator(bench.lab, bench.programs, bench.origin, gateway)
    runs = bench.compare([theirs, ours], SMALL, 32)
    measure = "Terminator's CPU per request, 32 connections, µs"
    bench.report.ratio(measure, costs(runs[ours.name]), "Go", costs(runs[theirs.name]), "at most", 0.2)
    bench.report.ratio("Terminator's peak memory, MiB", peak_memory(ours), "Go", peak_memory(theirs), "at most", 0.5)
    describe_costs(bench, "Each terminator behind aetherlite and our initiator", [theirs, ours], runs)


def python(bench: Bench) -> None:
    origin = contenders.start_python_origin(bench.lab)
    field = [origin]
    if bench.programs.aetherlite and bench.programs.go_sidecar:
        gateway = contenders.start_aetherlite(bench.lab, bench.programs)
        field.append(contenders.start_go_terminator(bench.lab, bench.programs, origin, gateway))
        field.append(contenders.start_our_terminator(bench.lab, bench.programs, origin, gateway))
    else:
        field.append(contenders.start_pair(bench.lab, bench.programs, origin)[0])
    many, one = bench.compare(field, SMALL, 32), bench.compare(field, SMALL, 1)
    rows = {name: [rates(many[name]), medians(one[name])] for name in many}
    head = ["Requests/s on 32 connections", "Median on one connection, ms"]
    bench.report.detail("Python's http.server with keep-alive", head, rows)


def fairness(bench: Bench) -> None:
    ours, _ = bench.pair()

    def beside_bulk(seconds: int) -> list[Run]:
        with ThreadPoolExecutor(1) as pool:
            # It starts half a second before the small requests and ends as long after.
            streams = pool.submit(bench.load, ours, BULK, 4, seconds + 1)
            time.sleep(0.5)
            return [bench.load(ours, SMALL, 1, seconds), streams.result()]

    runs = bench.in_turns({"alone": lambda seconds: [bench.load(ours, SMALL, 1, seconds)], "beside": beside_bulk})
    alone, beside = ([turn[0] for turn in runs[name]] for name in ("alone", "beside"))
    measure = "p99 of small requests beside four bulk streams, ms"
    bench.report.excess(measure, tails(beside), "no bulk", tails(alone), 5, "ms")
    rows = {
        "alone": [medians(alone), tails(alone), [0]],
        "beside four bulk streams": [medians(beside), tails(beside), speeds([turn[1] for turn in runs["beside"]])],
    }
    bench.report.detail("Small requests on one connection, our pair", ["Median, ms", "p99, ms", "Bulk, MB/s"], rows)


def connections(bench: Bench) -> None:
    ours, _ = bench.pair()
    runs = bench.in_turns({f"{count:,}": partial(bench.load, ours, SMALL, count) for count in (32, 1024)})
    measure = "Requests/s at 1,024 connections"
    bench.report.ratio(measure, rates(runs["1,024"]), "ours at 32", rates(runs["32"]), "at least", 0.8)
    rows = {f"{name} connections": [rates(each), medians(each), tails(each)] for name, each in runs.items()}
    bench.report.detail("Many connections, our pair", ["Requests/s", "Median, ms", "p99, ms"], rows)


def idle(bench: Bench) -> None:
    ends: dict[str, list[float]] = {"terminator": [], "initiator and gateway": []}
    for _ in range(bench.rounds):
        # New processes each time, since old ones would reuse the memory of the round before.
        with Lab() as lab, ExitStack() as held:
            _, tunnel = contenders.start_pair(lab, bench.programs, bench.origin)
            before = [process.resident_bytes() for process in tunnel.processes]
            clients.hold_idle(held, tunnel.port, IDLE_TUNNELS)
            for samples, process, start in zip(ends.values(), tunnel.processes, before, strict=True):
                samples.append((process.resident_bytes() - start) / IDLE_TUNNELS / KIB)
    for end, samples in ends.items():
        measure = f"Memory for each of {IDLE_TUNNELS:,} idle tunnels, {end}, KiB"
        bench.report.absolute(measure, samples, "at most", 20, "KiB")


def distance(bench: Bench) -> None:
    http, tunnel = bench.pair(ROUND_TRIP_MS)
    port, process = contenders.start_delay(bench.lab, "bare delay", bench.origin.port, ROUND_TRIP_MS)
    field = [Contender("the delaying relay alone", port, (process,)).checked(), http, tunnel]
    runs = bench.compare(field, BULK, 1)
    for ours, way in ((http, "HTTP"), (tunnel, "a tunnel")):
        measure = f"One stream over a {ROUND_TRIP_MS} ms round trip as {way}, MB/s"
        bench.report.absolute(measure, speeds(runs[ours.name]), "at least", 50, "MB/s")
    rows = {each.name: [speeds(runs[each.name]), medians([bench.load(each, SMALL, 1, 1)])] for each in field}
    bench.report.detail(f"A {ROUND_TRIP_MS} ms round trip", ["One stream, MB/s", "A small request, ms"], rows)


def loss(bench: Bench) -> None:
    gateway = contenders.start_aetherlite(bench.lab, bench.programs)
    ours = contenders.start_our_terminator(bench.lab, bench.programs, bench.origin, gateway)
    started = time.monotonic()
    outcomes = clients.count_outcomes(ours.port, LOSS_CONNECTIONS, LOSS_REQUESTS)
    elapsed, answered = time.monotonic() - started, outcomes.pop(clients.ANSWERED, 0)
    load = f"{LOSS_REQUESTS:,} requests on {LOSS_CONNECTIONS:,} connections through aetherlite"
    bench.note_errors(ours, load, outcomes)
    bench.report.absolute(f"Lost of {load}", [LOSS_REQUESTS - answered], "at most", 0, "lost")
    bench.report.detail(load, ["Answered", "Seconds"], {"our initiator and terminator": [[answered], [elapsed]]})


COMPARISONS = {
    measure.__name__: measure
    for measure in (throughput, latency, bulk, go, python, fairness, connections, idle, distance, loss)
}
