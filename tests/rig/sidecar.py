"""Sidecars and gateways, and the sections of their configuration."""

import json
import signal
from pathlib import Path

from .host import RigError, in_private_network
from .process import Lab, Process, address, free_port, get

Config = dict[str, object]
CONFIG_FILE = "sidecar.yaml"


def service(name: str) -> Config:
    return {"service": {"implementation": name, "specifier": "1"}}


def topic(name: str) -> str:
    return f"sv::{name}::1"


def dialling(port: int) -> Config:
    return {"gateway": {"address": address(port), "insecure": True}}


def embedded_gateway(port: int) -> Config:
    return {"embedded_gateway": {"enabled": True, "listen": address(port)}}


def terminator(*backends: Config) -> Config:
    return {"terminator": {"enabled": True, "backends": backends}}


def initiator(target: str, http_port: int, *forwards: Config) -> Config:
    return {
        "initiator": {
            "enabled": True,
            "listen": {"bind": address(http_port)},
            "target": {"topic": topic(target)},
            "forwards": [{"topic": topic(target)} | forward for forward in forwards],
        }
    }


class Sidecar:
    """One of ours, with its admin port on. It is ready by the time it is made."""

    def __init__(self, lab: Lab, name: str, binary: Path, config: Config) -> None:
        self.binary = binary
        self.admin_port = free_port()
        self.process = lab.start(name, [binary, "--config", CONFIG_FILE], {CONFIG_FILE: self._text(config)})
        self.process.wait_until(self.is_ready, "become ready")

    def is_ready(self) -> bool:
        return get(self.admin_port, "/readyz") is not None

    def reload(self, config: Config) -> None:
        fresh = self.process.folder / "fresh.yaml"
        fresh.write_text(self._text(config))
        fresh.replace(self.process.folder / CONFIG_FILE)
        self.process.popen.send_signal(signal.SIGHUP)

    def metric(self, name: str, labels: str = "") -> float:
        """The sum of the series of `name` whose labels contain `labels`."""
        lines = (get(self.admin_port, "/metrics") or b"").decode().splitlines()
        found = [line for line in lines if line.startswith((f"proxy_sidecar_{name} ", f"proxy_sidecar_{name}{{"))]
        if not found:
            self.process.check_running()
            raise RigError(f"{self.process.name} does not report {name}")
        return sum(float(line.split()[-1]) for line in found if labels in line)

    def _text(self, config: Config) -> str:
        # JSON is YAML.
        return json.dumps(config | {"admin": {"listen": address(self.admin_port)}}, indent=2)


def start_aetherlite(lab: Lab, binary: Path, port: int, name: str = "aetherlite") -> Process:
    if not in_private_network():
        raise RigError("aetherlite listens on every interface, so it runs only in a private network")
    ports = ["--port", str(port), "--admin-port", str(free_port()), "--ops-port", str(free_port())]
    process = lab.start(name, [binary, "--dev", "--workflow=false", "--data-dir", "data", *ports])
    process.wait_for_port(port)
    return process
