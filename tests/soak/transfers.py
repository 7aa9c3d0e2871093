"""One checked transfer of each kind. Each returns the bytes it moved, or raises.

`Violation` is a broken promise and `TimeoutError` a hang. `VISIBLE` failures are those that a user would see.
"""

import hashlib
import select
import socket
import time
from collections.abc import Callable, Iterable
from contextlib import closing, suppress
from dataclasses import dataclass
from http.client import HTTPConnection, HTTPException
from random import Random

from rig.process import KIB, LOOPBACK, MIB

from .payload import TCP_HEADER, payload, reset_on_close

# Longer than any timeout of the sidecars, and than a tunnel's grace period.
HANG_SECONDS = 90
VISIBLE = (OSError, HTTPException)


class Violation(Exception):
    pass


@dataclass(frozen=True)
class Ports:
    http: int
    tcp: int
    udp: int


def small(ports: Ports, random: Random) -> int:
    return _download(ports, "sized", random, random.randrange(4 * KIB))


def download(ports: Ports, random: Random) -> int:
    return _download(ports, "sized", random, _size(random, 16 * MIB))


def stream(ports: Ports, random: Random) -> int:
    """A second long, with no length that would show a cut."""
    return _download(ports, random.choice(["chunked", "until-close"]), random, _size(random, 2 * MIB))


def upload(ports: Ports, random: Random) -> int:
    seed, size = random.getrandbits(63), _size(random, 8 * MIB)
    body = payload(seed, size)

    def slowly_in_chunks() -> Iterable[bytes]:
        step = size // 10 + 1
        for start in range(0, size, step):
            yield body[start : start + step]
            time.sleep(0.03)

    answer = _http(ports, "POST", f"/upload/{seed}/{size}", body if random.random() < 0.5 else slowly_in_chunks())
    _compare(answer, hashlib.sha256(body).digest())
    return size


def tunnel(ports: Ports, random: Random) -> int:
    return _echo(ports, random, _size(random, 8 * MIB), 256 * KIB, pause=0)


def long_tunnel(ports: Ports, random: Random) -> int:
    """From 2 to 20 s, so that many live through a fault."""
    return _echo(ports, random, random.randrange(40, 400) * 4 * KIB, 4 * KIB, pause=0.05)


def datagrams(ports: Ports, random: Random) -> int:
    """Some may be lost, but each that comes back is one that was sent, and comes once."""
    waiting = {random.randbytes(random.randrange(16, 1400)) for _ in range(10)}
    moved = 0
    with socket.socket(type=socket.SOCK_DGRAM) as udp:
        # An address of its own, so that a late answer to an earlier user of the port is not taken for corruption.
        udp.bind((f"127.1.{random.randrange(256)}.{random.randrange(1, 255)}", 0))
        udp.connect((LOOPBACK, ports.udp))
        udp.settimeout(3)
        for datagram in waiting:
            udp.send(datagram)
        with suppress(TimeoutError):
            while waiting:
                answer = udp.recv(64 * KIB)
                if answer not in waiting:
                    raise Violation(f"a datagram of {len(answer)} bytes came back changed, or twice")
                waiting.remove(answer)
                moved += len(answer)
    if not moved:
        raise ConnectionError("no datagram came back")
    return moved


Transfer = Callable[[Ports, Random], int]
# How many clients make each kind, in each lane.
MIX: dict[Transfer, int] = {small: 3, download: 1, stream: 2, upload: 2, tunnel: 1, long_tunnel: 4, datagrams: 1}


def _size(random: Random, limit: int) -> int:
    """As likely to be within any one power of two, from 1 KiB up."""
    return int(KIB * (limit / KIB) ** random.random())


def _compare(received: bytes | bytearray, expected: bytes) -> None:
    if received != expected:
        what = "silently cut" if expected.startswith(received) else "corrupt"
        raise Violation(f"{what}: it ended cleanly with {len(received)} bytes, where {len(expected)} were due")


def _download(ports: Ports, mode: str, random: Random, size: int) -> int:
    seed = random.getrandbits(63)
    _compare(_http(ports, "GET", f"/{mode}/{seed}/{size}"), payload(seed, size))
    return size


def _http(ports: Ports, method: str, path: str, body: bytes | Iterable[bytes] | None = None) -> bytes:
    with closing(HTTPConnection(LOOPBACK, ports.http, timeout=HANG_SECONDS)) as connection:
        connection.request(method, path, body)
        response = connection.getresponse()
        if response.status != 200:
            raise HTTPException(f"{response.status} {response.read(300).decode(errors='replace').strip()}")
        return response.read()


def _echo(ports: Ports, random: Random, size: int, step: int, pause: float) -> int:
    seed = random.getrandbits(63)
    body, received, sent = payload(seed, size), bytearray(), 0
    with socket.create_connection((LOOPBACK, ports.tcp), HANG_SECONDS) as connection:
        reset_on_close(connection)
        connection.sendall(TCP_HEADER.pack(seed, size))
        # One thread does both directions, since only the first call after a reset is told of it.
        while True:
            readable, writable, _ = select.select([connection], [connection] if sent < size else [], [], HANG_SECONDS)
            if readable:
                if not (data := connection.recv(MIB)):
                    break
                received += data
                if not body.startswith(data, len(received) - len(data)):
                    raise Violation(f"corrupt within the first {len(received)} of {size} bytes")
            elif writable:
                sent += connection.send(body[sent : sent + step])
                if sent == size:
                    connection.shutdown(socket.SHUT_WR)
                time.sleep(pause)
            else:
                raise TimeoutError
    _compare(received, body)
    return size
