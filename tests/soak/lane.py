"""An initiator, a gateway, a terminator and a backend, and the faults that befall them."""

import math
import sys
import time
from dataclasses import dataclass
from pathlib import Path
from random import Random

from rig import sidecar
from rig.process import Lab, Process, address, eventually, free_port, get
from rig.sidecar import Config, Sidecar

from .payload import payload
from .transfers import HANG_SECONDS, Ports, Violation

UDP_IDLE_MS = 5000


@dataclass
class Outage:
    """From a kill until a request succeeds again."""

    victim: str
    start: float
    end: float = math.inf


class Lane:
    """With `own_gateway` the gateway is a process that gets killed.

    Otherwise it lives in the initiator's process for the whole run, so that its growth would show.
    """

    def __init__(self, lab: Lab, name: str, binary: Path, own_gateway: bool, aetherlite: Path | None = None) -> None:
        self.name = name
        self.ports = Ports(free_port(), free_port(), free_port())
        self.outages: list[Outage] = []
        self.reloads = 0
        self._gateway_port, self._http_port, self._echo_port = free_port(), free_port(), free_port()
        argv = [sys.executable, "-B", "-m", "soak.backend", str(self._http_port), str(self._echo_port)]
        self.backend = lab.start(f"{name}-backend", argv)
        self.backend.wait_for_port(self._http_port)
        self.victims: list[Process] = [self.backend]

        self._link = sidecar.embedded_gateway(self._gateway_port)
        if own_gateway:
            self.victims.append(
                sidecar.start_aetherlite(lab, aetherlite, self._gateway_port)
                if aetherlite
                else Sidecar(lab, f"{name}-gateway", binary, self._link).process
            )
            self._link = sidecar.dialling(self._gateway_port)
        self.initiator = Sidecar(lab, f"{name}-initiator", binary, self._calling())
        self.terminator = Sidecar(lab, f"{name}-terminator", binary, self._serving())
        self.sidecars = (self.initiator, self.terminator)
        self.initiator.process.wait_until(self.serves, "serve a request")

    def serves(self) -> bool:
        return get(self.ports.http, "/sized/1/16") == payload(1, 16)

    def kill(self, victim: Process, seconds: float) -> None:
        """Kills it, starts it again after `seconds`, and waits until service has returned unaided."""
        outage = Outage(victim.name, time.monotonic())
        self.outages.append(outage)
        victim.kill()
        time.sleep(seconds)
        victim.start()
        if not eventually(self.serves, HANG_SECONDS):
            victim.check_running()
            raise Violation(f"no service {HANG_SECONDS} s after {victim.name} came back")
        outage.end = time.monotonic()

    def reload(self, random: Random) -> None:
        """Changes both files. One time in four the new ones are broken, which must change nothing."""
        self.reloads += 1
        broken = random.random() < 0.25
        result = 'result="error"' if broken else 'result="ok"'
        for each, config in ((self.initiator, self._calling()), (self.terminator, self._serving())):
            self._reload(each, config | (sidecar.terminator() if broken else {}), result)

    def was_disturbed(self, start: float, end: float) -> bool:
        return any(outage.start <= end and start <= outage.end for outage in self.outages)

    @staticmethod
    def _reload(target: Sidecar, config: Config, result: str) -> None:
        before = target.metric("config_reloads_total", result)
        target.reload(config)
        if not eventually(lambda: target.metric("config_reloads_total", result) > before, HANG_SECONDS):
            raise Violation(f"{target.process.name} did not count a reload with {result}")

    def _calling(self) -> Config:
        idle_timeout_ms = 300_000 + self.reloads
        tcp: Config = {"listen": address(self.ports.tcp), "protocol": "tcp", "idle_timeout_ms": idle_timeout_ms}
        udp: Config = {"listen": address(self.ports.udp), "protocol": "udp", "idle_timeout_ms": UDP_IDLE_MS}
        return self._link | sidecar.service("caller") | sidecar.initiator("server", self.ports.http, tcp, udp)

    def _serving(self) -> Config:
        # New names each time, so that whatever is kept for each backend would pile up.
        backends = sidecar.terminator(
            {"name": f"http-{self.reloads}", "url": f"http://{address(self._http_port)}"},
            {"name": f"tcp-{self.reloads}", "kind": "tcp", "url": address(self._echo_port)},
            {"name": "udp", "kind": "udp", "url": address(self._echo_port), "idle_timeout_ms": UDP_IDLE_MS},
        )
        audit: Config = {"audit": {"path": "/dev/null"}}
        return sidecar.dialling(self._gateway_port) | sidecar.service("server") | backends | audit
