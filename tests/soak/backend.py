"""HTTP, TCP and UDP services that check what they get: python -m soak.backend HTTP_PORT ECHO_PORT"""

import hashlib
import socket
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from http.server import BaseHTTPRequestHandler
from io import BufferedIOBase

from rig.process import KIB, LOOPBACK

from .payload import TCP_HEADER, VIOLATION, payload, reset_on_close

PIECES = 20
uploads_seen: set[int] = set()


def violation(text: str) -> None:
    print(VIOLATION + text, flush=True)


def read_exactly(source: BufferedIOBase, size: int) -> bytes:
    data = source.read(size)
    if len(data) < size:
        raise EOFError
    return data


class Http(BaseHTTPRequestHandler):
    """Paths are /MODE/SEED/SIZE."""

    protocol_version = "HTTP/1.1"

    def do_GET(self) -> None:
        mode, seed, size = self.path.split("/")[1:]
        body = payload(int(seed), int(size))
        if mode == "sized":
            return self.answer(body)
        chunked = mode == "chunked"
        self.send_response(200)
        self.send_header(*(("Transfer-Encoding", "chunked") if chunked else ("Connection", "close")))
        self.end_headers()
        step = len(body) // PIECES + 1
        for piece in (body[start : start + step] for start in range(0, len(body), step)):
            self.wfile.write(b"%x\r\n%b\r\n" % (len(piece), piece) if chunked else piece)
            time.sleep(0.05)
        self.wfile.write(b"0\r\n\r\n" if chunked else b"")

    def do_POST(self) -> None:
        seed, size = map(int, self.path.split("/")[2:])
        if seed in uploads_seen:
            violation(f"the upload {self.path} ran twice")
        uploads_seen.add(seed)
        body = self.read_body()
        if body != payload(seed, size):
            violation(f"the upload {self.path} ended cleanly with {len(body)} bytes that are not those sent")
        self.answer(hashlib.sha256(body).digest())

    def read_body(self) -> bytes:
        if "Transfer-Encoding" not in self.headers:
            return read_exactly(self.rfile, int(self.headers.get("Content-Length", 0)))
        chunks: list[bytes] = []
        while not chunks or chunks[-1]:
            line = self.rfile.readline()
            if not line.endswith(b"\r\n"):
                raise EOFError
            chunks.append(read_exactly(self.rfile, int(line, 16) + 2)[:-2])
        return b"".join(chunks)

    def answer(self, body: bytes) -> None:
        self.send_response(200)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, format: str, *args: object) -> None:
        """Keeps the output for violations."""


def serve_http(connection: socket.socket) -> None:
    Http(connection, connection.getpeername(), None)  # type: ignore[arg-type]  # the handler never uses its server


def serve_echo(connection: socket.socket) -> None:
    header = connection.recv(TCP_HEADER.size, socket.MSG_WAITALL)
    if len(header) < TCP_HEADER.size:
        raise EOFError
    seed, size = TCP_HEADER.unpack(header)
    received = bytearray()
    while data := connection.recv(64 * KIB):
        received += data
        connection.sendall(data)
    if received != payload(seed, size):
        violation(f"tunnel {seed} ended cleanly with {len(received)} bytes that are not the {size} sent")


def serve_datagrams(udp: socket.socket) -> None:
    while True:
        udp.sendto(*udp.recvfrom(64 * KIB))


def accept_forever(listener: socket.socket, serve: Callable[[socket.socket], None]) -> None:
    def handle(connection: socket.socket) -> None:
        with connection, suppress(OSError, EOFError):
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            serve(connection)
            reset_on_close(connection, False)

    # Accepted connections inherit it, so there is no moment without.
    reset_on_close(listener)
    while True:
        threading.Thread(target=handle, args=(listener.accept()[0],), daemon=True).start()


def main() -> None:
    http_port, echo_port = map(int, sys.argv[1:])
    udp = socket.socket(type=socket.SOCK_DGRAM)
    udp.bind((LOOPBACK, echo_port))
    threading.Thread(target=serve_datagrams, args=(udp,)).start()
    threading.Thread(target=accept_forever, args=(socket.create_server((LOOPBACK, echo_port)), serve_echo)).start()
    accept_forever(socket.create_server((LOOPBACK, http_port)), serve_http)


if __name__ == "__main__":
    main()
