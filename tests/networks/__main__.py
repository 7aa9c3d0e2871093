"""Joins a node by each recipe of docs/networks.md, copies 50 MB with scp, stays idle, and copies again.

Exits with 1 if a copy differs, or if any link was lost on the way.
"""

import argparse
import json
import os
import signal
import time
from dataclasses import dataclass
from pathlib import Path

from rig import host, sidecar
from rig.process import Lab, Process, address, free_port, get
from rig.sidecar import CONFIG_FILE, Config, Sidecar

from .servers import certify_ingress, recipe, run, start_nginx, start_squid, start_sshd

FILE_BYTES = 50_000_000
# nginx ends a connection that has been idle for 60 s.
IDLE_SECONDS = 65
WAYS = ("proxy", "websocket", "grpc", "list")
API_KEY = "a key that is long enough"


@dataclass(frozen=True)
class Node:
    way: str
    carrier: str
    process: Process
    admin_port: int

    def link(self) -> dict[str, object]:
        link: dict[str, object] = json.loads(get(self.admin_port, "/status") or b'{"link": {}}')["link"]
        return link


@dataclass(frozen=True)
class Site:
    lab: Lab
    binary: Path
    gateway: Sidecar
    ssh_port: int

    def enrolling(self, way: str) -> str:
        token = run(self.binary, "token", "--config", CONFIG_FILE, sidecar.topic(way), cwd=self.gateway.process.folder)
        return f"  enrollment: {{state_dir: state, token: {token}}}\n"

    def join(self, way: str, carrier: str, gateway_section: str, more: Config | None = None) -> Node:
        admin_port = free_port()
        backend: Config = {"kind": "tcp", "url": address(self.ssh_port)}
        sections = sidecar.terminator(backend) | {"admin": {"listen": address(admin_port)}} | (more or {})
        text = gateway_section + "".join(f"{key}: {json.dumps(value)}\n" for key, value in sections.items())
        process = self.lab.start(way, [self.binary, "--config", CONFIG_FILE], {CONFIG_FILE: text})
        node = Node(way, carrier, process, admin_port)
        process.wait_until(lambda: node.link().get("carrier") == carrier, f"join on {carrier}")
        return node


def arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="tests/networks/run", description=__doc__)
    parser.add_argument("--binary", type=host.executable, help="our proxy-sidecar (default: cargo build --release)")
    return parser.parse_args()


def join_all(site: Site, port: int) -> tuple[list[Node], list[Process]]:
    """A node for each recipe, and the ingresses."""
    (by_websocket, first), (by_grpc, second) = (start_nginx(site.lab, name, port) for name in ("websocket", "grpc"))
    ingress = f"wss://{address(by_websocket)}/link"
    proxy = recipe("proxy", ("proxy.example.com:3128", address(start_squid(site.lab))))
    listed = recipe("list", ("gw.example.com:443", address(port)), ("wss://ingress.example.com/link", ingress))
    with_key = f"gateway: {{address: '{address(by_grpc)}', api_key: {API_KEY}}}\n"
    nodes = [
        site.join("proxy", "grpc", proxy + site.enrolling("proxy")),
        site.join("websocket", "websocket", f"gateway:\n  address: {ingress}\n" + site.enrolling("websocket")),
        site.join("grpc", "grpc", with_key, sidecar.service("grpc")),
        site.join("list", "quic", listed + site.enrolling("list")),
    ]
    return nodes, [first, second]


def main() -> bool:
    binary = arguments().binary or host.build_sidecar()
    with Lab() as lab:
        os.environ["SSL_CERT_FILE"] = str(certify_ingress(lab))
        sshd, port, ports = start_sshd(lab), free_port(), {way: free_port() for way in WAYS}
        keys = [{"key": API_KEY, "identities": [sidecar.topic("grpc")]}]
        settings = {"listen": address(port), "quic": True, "api_keys": keys, "enrollment": {"state_dir": "state"}}
        forwards = [{"listen": address(ports[way]), "topic": sidecar.topic(way)} for way in WAYS]
        config: Config = {
            "embedded_gateway": {"enabled": True} | settings,
            "initiator": {"enabled": True, "forwards": forwards},
        }
        nodes, (_, grpc_ingress) = join_all(Site(lab, binary, Sidecar(lab, "gateway", binary, config), sshd.port), port)
        original, copy = lab.folder / "original", lab.folder / "copy"
        original.write_bytes(os.urandom(FILE_BYTES))
        verdicts = []

        def copy_through_each(when: str) -> None:
            for node in nodes:
                sshd.copy(ports[node.way], original, copy)
                link = node.link()
                is_whole = copy.read_bytes() == original.read_bytes()
                verdicts.append(is_whole and (link.get("carrier"), link.get("reconnects")) == (node.carrier, 0))
                print(f"{'ok' if verdicts[-1] else 'FAILED'}: {node.way}, {when}: whole {is_whole}, {link}", flush=True)
                copy.unlink()

        copy_through_each("at once")
        time.sleep(IDLE_SECONDS)
        copy_through_each(f"after {IDLE_SECONDS} s idle")
        grpc_ingress.popen.send_signal(signal.SIGHUP)
        behind_it = nodes[WAYS.index("grpc")].process
        behind_it.wait_until(lambda: "moved to a new connection" in behind_it.log(), "follow nginx's reload")
        copy_through_each("after a reload of the gRPC ingress")
    print(f"{sum(verdicts)} passed, {verdicts.count(False)} failed")
    return all(verdicts)


if __name__ == "__main__":
    host.run_main(main)
