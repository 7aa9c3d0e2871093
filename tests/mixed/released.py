"""What the release can do. It works the same in every mix."""

import http.client
import json
import random
import socket
import subprocess
import threading
from contextlib import suppress

from rig.process import LOOPBACK, MIB, address, eventually, free_port
from rig.sidecar import CONFIG_FILE, Config, Sidecar, initiator, terminator, topic

from .chain import Chain, MismatchError, ask, connect, expect, http_backend, seen_by_backend
from .servers import PATIENCE, dial


def noise(length: int) -> bytes:
    return random.Random(length).randbytes(length)


def send_in_background(peer: socket.socket, data: bytes) -> None:
    """Sends `data` and then a half-close. A failure shows in what comes back."""

    def send() -> None:
        with suppress(OSError):
            peer.sendall(data)
            peer.shutdown(socket.SHUT_WR)

    threading.Thread(target=send, daemon=True).start()


def expect_echo(peer: socket.socket, length: int) -> None:
    send_in_background(peer, noise(length))
    with peer.makefile("rb") as reader:
        expect(reader.read() == noise(length), True, "whether the echo is whole")


def small_request(chain: Chain) -> None:
    seen = seen_by_backend(chain.http_port, "/a%20b?c=d", X_Mine="kept", X_Auth_User_ID="root")
    expect(seen["path"], "/a%20b?c=d", "the path")
    expect(seen["headers"]["x-mine"], "kept", "the caller's header")
    expect(seen["headers"]["x-auth-user-id"], topic("caller"), "the verified caller")
    expect(ask(chain.http_port, "POST", "/", b"order"), (200, b"order"), "a small POST")


def refusal(chain: Chain) -> None:
    status, body = ask(chain.http_port, "PUT", "/", b"")
    expect((status, b"allow_methods" in body), (403, True), "a refusal that names its rule")


def large_bodies(chain: Chain) -> None:
    body = noise(12 * MIB)
    expect(ask(chain.http_port, "POST", "/", body) == (200, body), True, "whether a body of known length came back")
    with connect(chain.http_port) as connection:
        connection.request("POST", "/", (body[start : start + MIB] for start in range(0, len(body), MIB)))
        expect(connection.getresponse().read() == body, True, "whether a chunked body came back")


def streams(chain: Chain) -> None:
    for path, ending in (("/events", "whole"), ("/cut", "cut")):
        with connect(chain.http_port) as connection:
            connection.request("GET", path)
            response = connection.getresponse()
            for number in range(3):
                expect(response.readline(), b"%d\n" % number, "an event, before the next is sent")
                chain.web.next_event.release()
            try:
                seen = "whole" if response.read() == b"" else "too long"
            except (http.client.IncompleteRead, ConnectionResetError):
                seen = "cut"
            expect(seen, ending, f"how {path} ended")


def upgrade(chain: Chain) -> None:
    with dial(chain.http_port) as peer:
        peer.sendall(b"GET / HTTP/1.1\r\nHost: app\r\nConnection: upgrade\r\nUpgrade: websocket\r\n\r\n")
        head = b""
        while not head.endswith(b"\r\n\r\n") and (byte := peer.recv(1)):
            head += byte
        expect(head[:12], b"HTTP/1.1 101", "the answer to an upgrade")
        expect_echo(peer, 3 * MIB)


def tcp_tunnel(chain: Chain) -> None:
    with dial(chain.tcp_port) as peer:
        expect_echo(peer, 8 * MIB)


def udp_tunnel(chain: Chain) -> None:
    with socket.socket(type=socket.SOCK_DGRAM) as peer:
        peer.settimeout(PATIENCE)
        for length in (1, 700, 1400):
            peer.sendto(noise(length), (LOOPBACK, chain.udp_port))
            expect(peer.recv(2000), noise(length), "a datagram")


def resumed_tunnel(chain: Chain) -> None:
    """The terminator's link is cut in the middle of a transfer, then the initiator's, then both."""
    part, accepted = 6 * MIB, chain.echo.accepted
    sent = noise(4 * part)
    with dial(chain.tcp_port) as peer, peer.makefile("rb") as reader:
        send_in_background(peer, sent)
        received = b""
        for cables in (chain.cables[:1], chain.cables[1:], chain.cables):
            received += reader.read(part)
            for cable in cables:
                cable.cut()
        expect(received + reader.read() == sent, True, "whether the echo is whole")
    expect(chain.echo.accepted - accepted, 1, "connections to the backend")
    expect(chain.initiator.metric("tunnels_resumed_total") >= 1, True, "whether the tunnel was resumed")


def relay(chain: Chain) -> None:
    """The relay is of the initiator's build. The sandbox is an initiator of the terminator's."""
    listen = f"unix://{chain.lab.folder / 'relay.sock'}"
    rules = {"allowed_ops": "sandbox-tunnels", "target_topic_clamp": {"allowed_targets": [topic("app")]}}
    chain.join(chain.mix.initiator, "box", "1", {"relay": {"enabled": True, "listen": listen} | rules})
    http_port, tcp_port = free_port(), free_port()
    config: Config = {"gateway": {"address": listen, "insecure": True}}
    config |= initiator("app", http_port, {"listen": address(tcp_port)})
    Sidecar(chain.lab, "sandbox", chain.mix.terminator.binary, config)
    expect(seen_by_backend(http_port)["headers"]["x-auth-user-id"], topic("box"), "the sandbox's identity")
    expect(ask(http_port, "POST", "/", noise(2 * MIB)) == (200, noise(2 * MIB)), True, "whether a body came back")
    with dial(tcp_port) as peer:
        expect_echo(peer, 2 * MIB)


def command(sidecar: Sidecar, *args: str) -> str:
    """Runs a command of the sidecar's own binary on its file."""
    argv = [str(sidecar.binary), *args, "--config", CONFIG_FILE]
    done = subprocess.run(argv, cwd=sidecar.process.folder, capture_output=True, text=True, timeout=60, check=False)
    if done.returncode:
        raise MismatchError(f"{args[0]} exited with {done.returncode}: {done.stderr}")
    return done.stdout.strip()


def enrollment(chain: Chain) -> None:
    listen, http_port = address(free_port()), free_port()
    section = {"enabled": True, "listen": listen, "enrollment": {"state_dir": "state"}}
    registrar = Sidecar(chain.lab, "registrar", chain.mix.gateway.binary, {"embedded_gateway": section})

    def enrolling(name: str) -> Config:
        return {"gateway": {"enrollment": {"state_dir": "state", "token": command(registrar, "token", topic(name))}}}

    def states() -> dict[str, str]:
        return {node["identity"]: node["state"] for node in json.loads(command(registrar, "nodes", "--json"))}

    serving = enrolling("db") | terminator(http_backend(chain.web.port))
    node = Sidecar(chain.lab, "node", chain.mix.terminator.binary, serving)
    Sidecar(chain.lab, "operator", chain.mix.initiator.binary, enrolling("ops") | initiator("db", http_port))
    expect(seen_by_backend(http_port)["headers"]["x-auth-user-id"], topic("ops"), "the enrolled caller")
    online = {topic("db"): "online", topic("ops"): "online"}
    expect(eventually(lambda: states() == online, PATIENCE), True, "whether both nodes are listed as online")
    command(node, "rotate")
    expect(eventually(lambda: ask(http_port, "GET", "/")[0] == 200, PATIENCE), True, "service after a rotation")
    command(registrar, "revoke", topic("db"))
    expect(eventually(lambda: ask(http_port, "GET", "/")[0] == 503, PATIENCE), True, "no service after a revocation")


CASES = [
    small_request,
    refusal,
    large_bodies,
    streams,
    upgrade,
    tcp_tunnel,
    udp_tunnel,
    resumed_tunnel,
    relay,
    enrollment,
]
