"""Idle sessions on a gateway, each on a connection of its own. It is just enough HTTP/2 to join and to stay."""

import socket
import struct
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

from rig.host import RigError
from rig.process import LOOPBACK

PREFACE = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"
DATA, HEADERS, SETTINGS, PING = 0, 1, 4, 6
ACK, END_HEADERS = 1, 4
# As often as a sidecar pings.
PING_SECONDS = 12
PATIENCE_SECONDS = 30
CALL = {
    ":method": "POST",
    ":scheme": "http",
    ":path": "/aether.v1.AetherGateway/Connect",
    ":authority": "bench",
    "content-type": "application/grpc",
}


def _frame(kind: int, flags: int, stream: int, payload: bytes = b"") -> bytes:
    return len(payload).to_bytes(3) + struct.pack(">BBI", kind, flags, stream) + payload


def _short(text: bytes) -> bytes:
    """With its length, as both HPACK and protobuf write up to 126 bytes."""
    return bytes([len(text)]) + text


def _field(number: int, content: bytes) -> bytes:
    return bytes([number << 3 | 2]) + _short(content)


def _greeting(specifier: str) -> bytes:
    block = b"".join(b"\0" + _short(name.encode()) + _short(value.encode()) for name, value in CALL.items())
    service = _field(1, b"idle") + _field(2, specifier.encode())
    init = _field(1, _field(8, service))
    message = b"\0" + len(init).to_bytes(4) + init
    return PREFACE + _frame(SETTINGS, 0, 0) + _frame(HEADERS, END_HEADERS, 1, block) + _frame(DATA, 0, 1, message)


def _join(connection: socket.socket, specifier: str) -> None:
    connection.sendall(_greeting(specifier))
    with connection.makefile("rb") as source:
        while len(head := source.read(9)) == 9:
            source.read(int.from_bytes(head[:3]))
            if head[3] == DATA:
                connection.sendall(_frame(SETTINGS, ACK, 0))
                return
    raise RigError(f"the gateway closed the connection of sv::idle::{specifier}")


def _keep_alive(connections: list[socket.socket], stop: threading.Event) -> None:
    while not stop.is_set():
        for connection in connections:
            if stop.wait(PING_SECONDS / len(connections)):
                return
            with suppress(OSError):
                connection.sendall(_frame(PING, 0, 0, bytes(8)))


@contextmanager
def idle_sessions(port: int, count: int) -> Iterator[None]:
    """The services sv::idle::0 and so on, which ping in turns."""
    with ExitStack() as stack:
        connections = []
        for number in range(count):
            try:
                connections.append(stack.enter_context(socket.create_connection((LOOPBACK, port), PATIENCE_SECONDS)))
                _join(connections[-1], str(number))
            except OSError as error:
                raise RigError(f"session {number + 1} of {count} failed: {error!r}") from error
        stop = threading.Event()
        pinger = threading.Thread(target=_keep_alive, args=(connections, stop))
        pinger.start()
        try:
            yield
        finally:
            stop.set()
            pinger.join()
