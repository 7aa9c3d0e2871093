"""The backends, and a network path that can be cut. All run on threads of this process."""

import json
import socket
import socketserver
import threading
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from http.server import BaseHTTPRequestHandler

from rig.process import LOOPBACK

PATIENCE = 30


class _TcpServer(socketserver.ThreadingTCPServer):
    daemon_threads = True
    request_queue_size = 64

    def handle_error(self, request: object, client_address: object) -> None:
        """Connections are cut on purpose."""


def _serve(owner: ExitStack, server: socketserver.TCPServer) -> int:
    threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
    owner.callback(server.server_close)
    owner.callback(server.shutdown)
    port: int = server.socket.getsockname()[1]
    return port


def dial(port: int) -> socket.socket:
    return socket.create_connection((LOOPBACK, port), PATIENCE)


def _copy(source: socket.socket, sink: socket.socket) -> None:
    with suppress(OSError):
        while data := source.recv(1 << 16):
            sink.sendall(data)
        sink.shutdown(socket.SHUT_WR)


class Web:
    """An HTTP backend. A GET is answered with the backend's name and the headers that arrived."""

    def __init__(self, owner: ExitStack, name: str) -> None:
        self.posts = 0
        self.next_event = threading.Semaphore(0)
        web = self

        class Handler(BaseHTTPRequestHandler):
            protocol_version = "HTTP/1.1"

            def do_GET(self) -> None:
                if self.headers["Upgrade"]:
                    self.echo_upgraded()
                elif self.path in ("/events", "/cut"):
                    self.stream(whole=self.path == "/events")
                else:
                    headers = {key.lower(): value for key, value in self.headers.items()}
                    self.answer(json.dumps({"name": name, "path": self.path, "headers": headers}).encode())

            def do_POST(self) -> None:
                length = self.headers["Content-Length"]
                body = self.rfile.read(int(length)) if length else b"".join(self.chunks())
                web.posts += 1
                self.answer(body)

            def chunks(self) -> Iterator[bytes]:
                while length := int(self.rfile.readline(), 16):
                    yield self.rfile.read(length)
                    self.rfile.readline()
                self.rfile.readline()

            def answer(self, body: bytes) -> None:
                self.wfile.write(b"HTTP/1.1 200 OK\r\nContent-Length: %d\r\n\r\n%s" % (len(body), body))

            def stream(self, whole: bool) -> None:
                """Each event waits until the client has seen the one before."""
                self.wfile.write(b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n")
                for number in range(3):
                    self.wfile.write(b"2\r\n%d\n\r\n" % number)
                    web.next_event.acquire(timeout=2 * PATIENCE)
                if whole:
                    self.wfile.write(b"0\r\n\r\n")
                self.close_connection = True

            def echo_upgraded(self) -> None:
                self.wfile.write(
                    b"HTTP/1.1 101 Switching Protocols\r\nConnection: upgrade\r\nUpgrade: websocket\r\n\r\n"
                )
                _copy(self.connection, self.connection)
                self.close_connection = True

            def log_message(self, format: str, *args: object) -> None:
                """The cases report for themselves."""

        self.port = _serve(owner, _TcpServer((LOOPBACK, 0), Handler))


class TcpEcho:
    def __init__(self, owner: ExitStack) -> None:
        self.accepted = 0
        echo = self

        class Handler(socketserver.BaseRequestHandler):
            def handle(self) -> None:
                echo.accepted += 1
                _copy(self.request, self.request)

        self.port = _serve(owner, _TcpServer((LOOPBACK, 0), Handler))


def udp_echo(owner: ExitStack) -> int:
    class Handler(socketserver.BaseRequestHandler):
        def handle(self) -> None:
            datagram, server = self.request
            server.sendto(datagram, self.client_address)

    return _serve(owner, socketserver.UDPServer((LOOPBACK, 0), Handler))


class Cable:
    """Leads to a port. A cut loses what is on its way, and new connections pass again at once."""

    def __init__(self, owner: ExitStack, far_port: int) -> None:
        self._ends: list[socket.socket] = []
        ends = self._ends

        class Handler(socketserver.BaseRequestHandler):
            def handle(self) -> None:
                with socket.create_connection((LOOPBACK, far_port)) as far:
                    for end in (self.request, far):
                        end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                        ends.append(end)
                    threading.Thread(target=_copy, args=(far, self.request), daemon=True).start()
                    _copy(self.request, far)

        self.port = _serve(owner, _TcpServer((LOOPBACK, 0), Handler))

    def cut(self) -> None:
        for end in self._ends.copy():
            with suppress(OSError):
                end.shutdown(socket.SHUT_RDWR)
