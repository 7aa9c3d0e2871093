"""The ways from a local port to the nginx that holds the files."""

import json
import sys
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from rig import sidecar
from rig.host import RigError
from rig.process import KIB, MIB, Lab, Process, address, free_port, get
from rig.sidecar import Config, Sidecar

SMALL, BULK = "/files/small", "/files/bulk"
GRPC_METHOD = "/files/call"
SMALL_BODY = b"0123456789abcdef" * (KIB // 16)
BULK_BYTES = 256 * MIB
# A tunnel is cut after 100 MiB by default.
TUNNEL_BYTES = 1 << 50


@dataclass(frozen=True)
class Programs:
    sidecar: Path
    nginx: Path
    rathole: Path | None
    envoy: Path | None
    aetherlite: Path | None
    go_sidecar: Path | None


@dataclass(frozen=True)
class Contender:
    name: str
    port: int
    # The processes whose cost is reported, the one nearest the backend first.
    processes: tuple[Process, ...]
    ours: bool = False
    scheme: str = "http"
    headers: dict[str, str] = field(default_factory=dict)

    def checked(self) -> "Contender":
        """Waits until it serves the right bytes."""
        self.processes[0].wait_until(lambda: get(self.port, SMALL) == SMALL_BODY, f"serve {SMALL} for {self.name}")
        return self

    def cpu_seconds(self) -> float:
        return sum(process.cpu_seconds() for process in self.processes)


def start_origin(lab: Lab, programs: Programs) -> Contender:
    files = lab.folder / "files"
    files.mkdir()
    (files / "small").write_bytes(SMALL_BODY)
    with (files / "bulk").open("wb") as bulk:
        bulk.truncate(BULK_BYTES)
    return serve_files(lab, programs, "nginx alone").checked()


def serve_files(lab: Lab, programs: Programs, name: str, prefix: Sequence[str] = ()) -> Contender:
    """`prefix` is a command that runs nginx elsewhere."""
    return _start_nginx(lab, programs, name, "open_file_cache max=8;", f'root "{lab.folder}";', prefix)


def start_grpc_origin(lab: Lab, programs: Programs) -> tuple[Contender, Path]:
    """An nginx that answers each call with one message, and the file that holds it."""
    message = lab.folder / GRPC_METHOD.lstrip("/")
    message.write_bytes(b"\0" + len(SMALL_BODY).to_bytes(4) + SMALL_BODY)
    # A file is served for a POST only by way of an error page.
    location = f"""
        root "{lab.folder}"; error_page 405 =200 $uri; default_type application/grpc; add_trailer grpc-status 0;
    """
    origin = _start_nginx(lab, programs, "nginx for gRPC", "open_file_cache max=8;", location, protocol="http2")
    origin.processes[0].wait_for_port(origin.port)
    return origin, message


def start_python_origin(lab: Lab) -> Contender:
    port = free_port()
    process = lab.start("http.server", [sys.executable, "-B", "-m", "bench.python_server", str(port), lab.folder])
    return Contender("http.server alone", port, (process,)).checked()


def start_nginx_proxy(lab: Lab, programs: Programs, origin: Contender) -> Contender:
    upstream = f"upstream origin {{ server {address(origin.port)}; keepalive 64; keepalive_requests 1000000000; }}"
    location = """
        proxy_pass http://origin; proxy_http_version 1.1; proxy_set_header Connection "";
        proxy_buffering off; proxy_buffer_size 128k; proxy_buffers 4 128k;
    """
    return _start_nginx(lab, programs, "nginx as a proxy", upstream, location).checked()


def _start_nginx(
    lab: Lab,
    programs: Programs,
    name: str,
    settings: str,
    location: str,
    prefix: Sequence[str] = (),
    protocol: str = "",
) -> Contender:
    port = free_port()
    temporary = " ".join(f"{kind}_temp_path {kind};" for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi"))
    config = f"""
        daemon off; master_process off; pid nginx.pid; error_log stderr;
        events {{ worker_connections 11000; }}
        http {{
            access_log off; sendfile on; tcp_nopush on; keepalive_requests 1000000000; keepalive_timeout 600s;
            {temporary} {settings}
            server {{ listen {address(port)} {protocol} backlog=4096; location / {{ {location} }} }}
        }}
    """
    process = lab.start(name, [*prefix, programs.nginx, "-p", ".", "-c", "nginx.conf"], {"nginx.conf": config})
    return Contender(name, port, (process,))


def start_rathole(lab: Lab, programs: Programs, origin: Contender) -> Contender:
    binary, control, port = given(programs.rathole), free_port(), free_port()

    def start(role: str, control_key: str, service_key: str, service_port: int) -> Process:
        config = f"""
            [{role}]
            {control_key} = "{address(control)}"
            default_token = "bench"
            [{role}.services.files]
            {service_key} = "{address(service_port)}"
        """
        return lab.start(f"rathole {role}", [binary, "rathole.toml"], {"rathole.toml": config})

    server = start("server", "bind_addr", "bind_addr", port)
    server.wait_for_port(control)
    return Contender("rathole", port, (start("client", "remote_addr", "local_addr", origin.port), server)).checked()


def start_pair(lab: Lab, programs: Programs, origin: Contender, delay_ms: int = 0) -> tuple[Contender, Contender]:
    """The initiator with the embedded gateway, and the terminator: as an HTTP proxy, and as a TCP tunnel."""
    gateway, http, tcp = free_port(), free_port(), free_port()
    calling = sidecar.initiator("files", http, {"listen": address(tcp), "protocol": "tcp"})
    near = Sidecar(lab, "initiator", programs.sidecar, sidecar.embedded_gateway(gateway) | calling)
    if delay_ms:
        gateway, _ = start_delay(lab, "link delay", gateway, delay_ms)
    tunnel: Config = {"name": "raw", "kind": "tcp", "url": address(origin.port), "max_bytes": TUNNEL_BYTES}
    far = Sidecar(lab, "terminator", programs.sidecar, _serving("files", gateway, origin, tunnel))
    processes = (far.process, near.process)
    return (
        Contender("ours, HTTP", http, processes, ours=True).checked(),
        Contender("ours, tunnel", tcp, processes, ours=True).checked(),
    )


def start_over_tls(
    lab: Lab, programs: Programs, origin: Contender, tls: Config, name: str, is_apart: bool
) -> Contender:
    """The gateway runs in the initiator's process, or `is_apart` in its own."""
    gateway, port = free_port(), free_port()
    hub: Config = {"embedded_gateway": {"enabled": True, "listen": address(gateway), "tls": tls}}
    dialling: Config = {"gateway": {"address": address(gateway), "tls": {"ca_file": tls["cert_file"]}}}
    calling = sidecar.initiator("files", port)
    roles = {"gateway": hub, "initiator": dialling | calling} if is_apart else {"initiator": hub | calling}
    roles["terminator"] = _serving("files", gateway, origin) | dialling
    started = [Sidecar(lab, f"{name}, {role}", programs.sidecar, config).process for role, config in roles.items()]
    return Contender(name, port, tuple(reversed(started)), ours=True)


def start_delay(lab: Lab, name: str, target: int, round_trip_ms: int) -> tuple[int, Process]:
    port = free_port()
    process = lab.start(name, [sys.executable, "-B", "-m", "bench.delay", str(port), str(target), str(round_trip_ms)])
    process.wait_for_port(port)
    return port, process


def start_aetherlite(lab: Lab, programs: Programs) -> int:
    port = free_port()
    sidecar.start_aetherlite(lab, given(programs.aetherlite), port)
    return port


def start_our_terminator(lab: Lab, programs: Programs, origin: Contender, gateway: int) -> Contender:
    process = Sidecar(lab, "terminator", programs.sidecar, _serving("ours", gateway, origin)).process
    return Contender("our terminator", _call(lab, programs, "ours", gateway), (process,), ours=True).checked()


def start_go_terminator(lab: Lab, programs: Programs, origin: Contender, gateway: int) -> Contender:
    files = {sidecar.CONFIG_FILE: json.dumps(_serving("go", gateway, origin))}
    process = lab.start("go sidecar", [given(programs.go_sidecar), "-config", sidecar.CONFIG_FILE], files)
    return Contender("Go terminator", _call(lab, programs, "go", gateway), (process,)).checked()


def _serving(name: str, gateway: int, origin: Contender, *more: Config) -> Config:
    rules = {"allow_paths": ["/files/*"], "allow_methods": ["GET", "POST"]}
    files: Config = {"name": "files", "url": f"http://{address(origin.port)}", **rules}
    return sidecar.dialling(gateway) | sidecar.service(name) | sidecar.terminator(files, *more)


def _call(lab: Lab, programs: Programs, target: str, gateway: int) -> int:
    port = free_port()
    config = sidecar.dialling(gateway) | sidecar.service(f"{target}-caller") | sidecar.initiator(target, port)
    Sidecar(lab, f"initiator for {target}", programs.sidecar, config)
    return port


def given(program: Path | None) -> Path:
    if program is None:
        raise RigError("this measure needs a program that was not given; see --help")
    return program
