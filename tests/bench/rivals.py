"""Our sidecars beside pairs of HAProxy and Envoy, with TLS on every link."""

from functools import partial

from rig import tls

from . import contenders, h2load, proxies
from .contenders import BULK, SMALL, Contender
from .measures import Bench, costs, describe_costs, medians, rates, speeds, tails
from .proxies import ENVOY, HAPROXY
from .report import Samples

OURS, APART = "ours", "ours, with the gateway apart"
CALLS_AT_ONCE = 32


def start_field(bench: Bench, origin: Contender, is_grpc: bool) -> list[Contender]:
    keys = tls.self_signed(bench.lab.folder)
    return [
        proxies.start_haproxy(bench.lab, origin, keys, is_grpc),
        proxies.start_envoy(bench.lab, contenders.given(bench.programs.envoy), origin, keys, is_grpc),
        contenders.start_over_tls(bench.lab, bench.programs, origin, keys, OURS, is_apart=False),
        contenders.start_over_tls(bench.lab, bench.programs, origin, keys, APART, is_apart=True),
    ]


def over_tls(bench: Bench) -> None:
    field = [each.checked() for each in start_field(bench, bench.origin, is_grpc=False)]
    many = bench.compare(field, SMALL, 32)
    for peer, least in ((HAPROXY, 1), (ENVOY, 2.5)):
        measure = "Requests/s, 1 KiB, 32 connections, TLS"
        bench.report.ratio(measure, rates(many[OURS]), peer, rates(many[peer]), "at least", least)
    describe_costs(bench, "1 KiB on 32 connections over TLS, with the costs of all processes", field, many)

    one, bulk = bench.compare(field, SMALL, 1), bench.compare(field, BULK, 1)
    measure = "Median latency, one connection, TLS, ms"
    bench.report.ratio(measure, medians(one[OURS]), HAPROXY, medians(one[HAPROXY]), "at most", 1)
    measure = "One bulk stream, TLS, MB/s"
    bench.report.ratio(measure, speeds(bulk[OURS]), HAPROXY, speeds(bulk[HAPROXY]), "at least", 1.5)
    rows = {name: [medians(one[name]), tails(one[name]), costs(one[name]), speeds(bulk[name])] for name in one}
    head = ["Median, ms", "p99, ms", "CPU per request, µs", "One bulk stream, MB/s"]
    bench.report.detail("One connection over TLS", head, rows)


def grpc(bench: Bench) -> None:
    origin, message = contenders.start_grpc_origin(bench.lab, bench.programs)

    def turn(contender: Contender, seconds: int) -> h2load.Calls:
        calls = h2load.call(contender, contenders.GRPC_METHOD, message, CALLS_AT_ONCE, seconds)
        bench.note_errors(contender, "gRPC calls", calls.errors)
        return calls

    turns = bench.in_turns({each.name: partial(turn, each) for each in start_field(bench, origin, is_grpc=True)})
    rows: dict[str, list[Samples]] = {
        name: [[calls.per_second for calls in each], [calls.cpu_us_per_call for calls in each]]
        for name, each in turns.items()
    }
    title = f"Unary gRPC calls of 1 KiB each way, {CALLS_AT_ONCE} at once, over TLS"
    bench.report.detail(title, ["Calls/s", "CPU per call, µs"], rows)


RIVALS = {"tls": over_tls, "grpc": grpc}
