"""An initiator, a gateway and a terminator of given builds, with a backend of each kind."""

import http.client
import json
from contextlib import closing
from dataclasses import dataclass
from typing import Any

from rig.process import LOOPBACK, MIB, Lab, address, free_port
from rig.sidecar import Config, Sidecar, dialling, embedded_gateway, initiator, service, terminator

from .builds import Build
from .servers import PATIENCE, Cable, TcpEcho, Web, udp_echo


class MismatchError(Exception):
    """A case saw something other than what it should."""


def expect(seen: object, wanted: object, what: str) -> None:
    if seen != wanted:
        raise MismatchError(f"{what}: saw {seen!r:.300}, and not {wanted!r:.300}")


@dataclass(frozen=True)
class Mix:
    initiator: Build
    gateway: Build
    terminator: Build

    def __str__(self) -> str:
        return f"initiator={self.initiator},gateway={self.gateway},terminator={self.terminator}"


def connect(port: int) -> closing[http.client.HTTPConnection]:
    return closing(http.client.HTTPConnection(LOOPBACK, port, timeout=PATIENCE))


def ask(port: int, method: str, path: str, body: bytes | None = None, **headers: str) -> tuple[int, bytes]:
    with connect(port) as connection:
        connection.request(method, path, body, {name.replace("_", "-"): value for name, value in headers.items()})
        response = connection.getresponse()
        return response.status, response.read()


def seen_by_backend(port: int, path: str = "/", **headers: str) -> dict[str, Any]:
    status, body = ask(port, "GET", path, None, **headers)
    expect(status, 200, f"the status of {body[:200]!r}")
    seen: dict[str, Any] = json.loads(body)
    return seen


def http_backend(port: int) -> Config:
    return {"name": "web", "url": f"http://{address(port)}", "max_body_bytes": 32 * MIB}


class Chain:
    """Each sidecar reaches the gateway over a cable of its own. The files are those of the release."""

    def __init__(self, lab: Lab, mix: Mix) -> None:
        self.lab, self.mix = lab, mix
        self.web = Web(lab, "app")
        self.echo = TcpEcho(lab)
        self.gateway_port, self.http_port, self.tcp_port, self.udp_port = (free_port() for _ in range(4))
        self.gateway = Sidecar(lab, "gateway", mix.gateway.binary, embedded_gateway(self.gateway_port))
        self.cables = [Cable(lab, self.gateway_port), Cable(lab, self.gateway_port)]
        backends = terminator(
            http_backend(self.web.port) | {"allow_methods": ["GET", "POST"]},
            {"name": "tcp", "kind": "tcp", "url": address(self.echo.port)},
            {"name": "udp", "kind": "udp", "url": address(udp_echo(lab))},
        )
        served = dialling(self.cables[0].port) | service("app") | backends
        self.terminator = Sidecar(lab, "terminator", mix.terminator.binary, served)
        tcp: Config = {"listen": address(self.tcp_port)}
        udp: Config = {"listen": address(self.udp_port), "protocol": "udp"}
        calling = dialling(self.cables[1].port) | service("caller") | initiator("app", self.http_port, tcp, udp)
        self.initiator = Sidecar(lab, "initiator", mix.initiator.binary, calling)

    def file(self, implementation: str, specifier: str, sections: Config) -> Config:
        identity: Config = {"service": {"implementation": implementation, "specifier": specifier}}
        return dialling(self.gateway_port) | identity | sections

    def join(self, build: Build, implementation: str, specifier: str, sections: Config) -> Sidecar:
        config = self.file(implementation, specifier, sections)
        return Sidecar(self.lab, f"{implementation}-{specifier}", build.binary, config)

    def front(self, name: str, **keys: object) -> int:
        """The HTTP port of one more initiator."""
        port = free_port()
        section = {"enabled": True, "listen": {"bind": address(port)}} | keys
        self.join(self.mix.initiator, "front", name, {"initiator": section})
        return port
