"""The portal beside the initiator, and with a crowd of strangers at its port."""

import base64
import http.client
import json
import socket
import ssl
import subprocess
import time
from contextlib import ExitStack, closing, suppress
from dataclasses import replace

from rig import sidecar, tls
from rig.host import RigError
from rig.process import KIB, LOOPBACK, MIB, address, free_port
from rig.sidecar import Sidecar

from .contenders import SMALL, SMALL_BODY, Contender
from .measures import Bench, costs, medians, rates
from .report import Samples

STRANGERS = 2000
# For the default budget.
CEILING_MIB = 64 * 1.5 + 16
# A user makes a new connection after every so many strangers.
USER_TURN = 50
HOST = "files.test"


def encoded(data: bytes) -> str:
    return base64.urlsafe_b64encode(data).rstrip(b"=").decode()


def publish_provider(bench: Bench) -> tuple[str, str]:
    """Has nginx serve a provider's documents. Returns its URL, and a token that is signed with RS256."""
    folder, issuer = bench.lab.folder / "provider", f"http://{address(bench.origin.port)}/provider"
    key = bench.lab.folder / "provider.key"

    def openssl(*args: str, data: bytes = b"") -> bytes:
        return subprocess.run(["openssl", *args], input=data, capture_output=True, check=True).stdout

    key.write_bytes(openssl("genrsa", "2048"))
    modulus = bytes.fromhex(openssl("rsa", "-in", str(key), "-noout", "-modulus").decode().split("=")[1])
    (folder / ".well-known").mkdir(parents=True)
    (folder / "keys").write_text(json.dumps({"keys": [{"kty": "RSA", "n": encoded(modulus), "e": "AQAB"}]}))
    description = {"issuer": issuer, "jwks_uri": f"{issuer}/keys"}
    (folder / ".well-known/openid-configuration").write_text(json.dumps(description))
    claims = {"iss": issuer, "aud": "portal", "sub": "ann@example.com", "groups": ["dba"], "exp": time.time() + 3600}
    signed = ".".join(encoded(json.dumps(part).encode()) for part in ({"alg": "RS256"}, claims))
    return issuer, f"{signed}.{encoded(openssl('dgst', '-sha256', '-sign', str(key), data=signed.encode()))}"


def start(bench: Bench) -> tuple[Contender, Contender, ssl.SSLContext]:
    """One process is the initiator, the portal and the gateway, and another is the terminator."""
    gateway, plain, secure = free_port(), free_port(), free_port()
    (issuer, token), files = publish_provider(bench), tls.self_signed(bench.lab.folder)
    portal = {
        "enabled": True,
        "listen": address(secure),
        "public_url": "https://portal.test",
        "tls": files,
        "oidc": {"issuer": issuer, "client_id": "portal"},
        "routes": [{"host": HOST, "topic": sidecar.topic("files")}],
        "roles": [{"users": ["*@example.com"], "topics": ["sv::files::*"], "verbs": ["http"]}],
    }
    calling = sidecar.embedded_gateway(gateway) | sidecar.initiator("files", plain) | {"portal": portal}
    near = Sidecar(bench.lab, "portal", bench.programs.sidecar, calling)
    serving = sidecar.service("files") | sidecar.terminator({"url": f"http://{address(bench.origin.port)}"})
    far = Sidecar(bench.lab, "terminator", bench.programs.sidecar, sidecar.dialling(gateway) | serving)
    initiator = Contender("initiator", plain, (far.process, near.process), ours=True).checked()
    headers = {"Host": HOST, "Authorization": f"Bearer {token}"}
    through_portal = replace(initiator, name="portal", port=secure, scheme="https", headers=headers)
    return initiator, through_portal, ssl.create_default_context(cafile=str(files["cert_file"]))


def portal(bench: Bench) -> None:
    initiator, ours, _ = start(bench)
    many, one = (bench.compare([initiator, ours], SMALL, connections) for connections in (32, 1))
    measure = "Requests/s through the portal, with TLS and a bearer token"
    bench.report.ratio(measure, rates(many[ours.name]), initiator.name, rates(many[initiator.name]), "at least", 0.6)
    rows = {name: [rates(many[name]), costs(many[name]), medians(one[name])] for name in many}
    head = ["Requests/s", "CPU per request, µs", "Median on one connection, ms"]
    bench.report.detail("The portal beside the initiator", head, rows)


def serve_a_user(ours: Contender, trust: ssl.SSLContext) -> float:
    """Returns the milliseconds from the dial to the end of the answer."""
    started = time.monotonic()
    with closing(http.client.HTTPSConnection(LOOPBACK, ours.port, timeout=10, context=trust)) as connection:
        try:
            connection.request("GET", SMALL, headers=ours.headers)
            body = connection.getresponse().read()
        except (OSError, http.client.HTTPException) as error:
            raise RigError(f"a user was not served among strangers: {error!r}") from error
    if body != SMALL_BODY:
        raise RigError(f"a user among strangers got {body[:200]!r}")
    return (time.monotonic() - started) * 1000


def strangers(bench: Bench) -> None:
    _, ours, trust = start(bench)
    # What each sends in the clear, and what inside TLS.
    crowds: dict[str, tuple[bytes, bytes | None]] = {
        "Silent": (b"", None),
        "15 KiB of a TLS record": (b"\x16\x03\x01\x40\x00" + bytes(15 * KIB), None),
        "30 KiB of a request's head": (b"", b"GET / HTTP/1.1\r\nX-Slow: " + b"a" * (30 * KIB)),
    }
    process = ours.processes[-1]
    rows: dict[str, list[Samples]] = {}
    for name, (plain, secured) in crowds.items():
        waits, most_open = [], 0
        with ExitStack() as crowd:
            for number in range(1, STRANGERS + 1):
                stranger = crowd.enter_context(socket.create_connection((LOOPBACK, ours.port), 10))
                # It may have made way already.
                with suppress(OSError):
                    stranger.sendall(plain)
                    if secured is not None:
                        crowd.enter_context(trust.wrap_socket(stranger, server_hostname=LOOPBACK)).sendall(secured)
                if number % USER_TURN == 0:
                    waits.append(serve_a_user(ours, trust))
                    most_open = max(most_open, process.descriptors())
            rows[name] = [waits, [most_open], [process.peak_resident_bytes() / MIB]]
    peak = [process.peak_resident_bytes() / MIB]
    bench.report.absolute(f"The portal's peak memory with {STRANGERS:,} strangers", peak, "at most", CEILING_MIB, "MiB")
    head = ["A user's new connection and request, ms", "Most descriptors", "Peak memory so far, MiB"]
    bench.report.detail(f"{STRANGERS:,} strangers at the portal", head, rows)


PORTALS = {"portal": portal, "strangers": strangers}
