"""What came after the release. Each feature works or is plainly absent, and nothing reaches the wrong place."""

from rig.process import address, free_port
from rig.sidecar import Config, terminator

from .chain import Chain, ask, expect, http_backend, seen_by_backend
from .servers import Web, dial


def replicas(chain: Chain, implementation: str) -> None:
    """Two terminators, `a` and `b`, whose backends answer with those names."""
    for name in "ab":
        chain.join(chain.mix.terminator, implementation, name, terminator(http_backend(Web(chain.lab, name).port)))


def forwarded_host(chain: Chain) -> None:
    headers = seen_by_backend(chain.http_port, Host="wiki.internal")["headers"]
    expect(headers["host"], address(chain.web.port), "the Host")
    both_new = chain.mix.initiator.is_new and chain.mix.terminator.is_new
    allowed = ["wiki.internal"] if both_new else ["wiki.internal", None]
    expect(headers.get("x-forwarded-host") in allowed, True, f"whether X-Forwarded-Host is in {allowed}")


def preserved_host(chain: Chain) -> None:
    backend = http_backend(chain.web.port) | {"preserve_host": True, "keep_headers": ["authorization"]}
    chain.join(chain.mix.terminator, "wiki", "1", terminator(backend))
    port = chain.front("wiki", target={"topic": "sv::wiki"})
    headers = seen_by_backend(port, Host="wiki.internal", Authorization="Bearer k")["headers"]
    own = address(chain.web.port)
    if not chain.mix.terminator.is_new:
        expect((headers["host"], headers.get("authorization")), (own, None), "what an old terminator sends")
        return
    expect(headers.get("authorization"), "Bearer k", "a kept header")
    allowed = ["wiki.internal"] if chain.mix.initiator.is_new else ["wiki.internal", own]
    expect(headers["host"] in allowed, True, f"whether the Host is in {allowed}")


def continued_upload(chain: Chain) -> None:
    with dial(chain.http_port) as peer, peer.makefile("rb") as reader:
        peer.sendall(b"POST / HTTP/1.1\r\nHost: a\r\nExpect: 100-continue\r\nContent-Length: 5\r\n")
        peer.sendall(b"Connection: close\r\n\r\n")
        expect(reader.readline()[:12], b"HTTP/1.1 100", "the invitation")
        peer.sendall(b"order")
        answer = reader.read()
    expect((b"HTTP/1.1 200" in answer, answer[-5:]), (True, b"order"), "the answer")


def instance_from_host(chain: Chain) -> None:
    replicas(chain, "db")
    port = chain.front("db", routes=[{"host": "*.db.internal", "topic": "sv::db::$1"}])
    for name in "ba":
        if chain.mix.initiator.is_new:
            expect(seen_by_backend(port, Host=f"{name}.db.internal")["name"], name, "the instance")
        else:
            expect(ask(port, "GET", "/", Host=f"{name}.db.internal")[0], 503, "an old initiator's answer")


def sticky_target(chain: Chain) -> None:
    replicas(chain, "mcp")
    port = chain.front("mcp", target={"topic": "sv::mcp", "sticky": True})
    served = {seen_by_backend(port)["name"] for _ in range(20)}
    expect(served <= {"a", "b"}, True, f"whether {served} are its replicas")
    if chain.mix.initiator.is_new and chain.mix.terminator.is_new:
        expect(len(served), 1, "the number of instances that served")


def failing_health_check(chain: Chain) -> None:
    """An old gateway is told nothing, so the link stays up and the terminator's other backend is still served."""
    ill: Config = {"kind": "tcp", "url": address(free_port()), "health_check": {"interval_ms": 50}}
    checked = chain.join(chain.mix.terminator, "checked", "1", terminator(http_backend(chain.web.port)))
    checked.reload(chain.file("checked", "1", terminator(http_backend(chain.web.port), ill)))
    checked.process.wait_until(lambda: checked.metric("config_reloads_total", "ok") == 1, "reload")
    checked.process.wait_until(lambda: checked.is_ready() != chain.mix.terminator.is_new, "heed its check")
    port = chain.front("checked", target={"topic": "sv::checked"})
    expect(seen_by_backend(port)["name"], "app", "the backend")
    expect(checked.metric("gateway_reconnects_total"), 0, "reconnects")


def replica_that_is_down(chain: Chain) -> None:
    """A request is answered once or fails as a failed dial. Only new sidecars at both ends must try another."""
    web = Web(chain.lab, "well")
    chain.join(chain.mix.terminator, "shop", "well", terminator(http_backend(web.port)))
    chain.join(chain.mix.terminator, "shop", "ill", terminator(http_backend(free_port())))
    port = chain.front("shop", target={"topic": "sv::shop"})
    statuses = [ask(port, "POST", "/", b"order")[0] for _ in range(20)]
    expect(web.posts, statuses.count(200), "the number of requests that ran")
    allowed = {200} if chain.mix.initiator.is_new and chain.mix.terminator.is_new else {200, 502}
    expect(set(statuses) <= allowed and 200 in statuses, True, f"whether {statuses} are in {allowed}")


CASES = [
    forwarded_host,
    preserved_host,
    continued_upload,
    instance_from_host,
    sticky_target,
    failing_health_check,
    replica_that_is_down,
]
