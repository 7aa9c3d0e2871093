"""nginx, Squid and sshd, each on a free port of loopback."""

import re
import subprocess
from dataclasses import dataclass
from pathlib import Path

from rig import host, sshd
from rig.desk import make_key
from rig.process import Lab, Process, address, free_port

PROXY_USER, PROXY_PASSWORD = "node", "p@ssword"


def recipe(name: str, *replacements: tuple[str, str]) -> str:
    """The block that the page marks with this name."""
    page = (host.ROOT / "docs/networks.md").read_text()
    found = re.search(rf"<!-- recipe: {name} -->\n```\w+\n(.*?)```", page, re.DOTALL)
    text = found[1] if found else ""
    for old, new in replacements:
        if old not in text:
            raise host.RigError(f"the recipe {name} in docs/networks.md has no {old}")
        text = text.replace(old, new)
    return text


def run(*argv: str | Path, cwd: Path | None = None) -> str:
    done = subprocess.run(argv, cwd=cwd, capture_output=True, text=True, timeout=120, check=False)
    if done.returncode:
        raise host.RigError(f"{argv[0]} exited with {done.returncode}: {done.stderr}")
    return done.stdout.strip()


def certify_ingress(lab: Lab) -> Path:
    """A self-signed certificate for loopback. Its key lies beside it."""
    key = ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes", "-keyout", "ingress.key"]
    names = ["-subj", "/CN=ingress", "-addext", "subjectAltName=IP:127.0.0.1"]
    run("openssl", "req", "-x509", *key, *names, "-days", "1", "-out", "ingress.crt", cwd=lab.folder)
    return lab.folder / "ingress.crt"


def start_nginx(lab: Lab, name: str, gateway: int) -> tuple[int, Process]:
    port = free_port()
    files = [(f"ingress.{kind}", f"{lab.folder}/ingress.{kind}") for kind in ("crt", "key")]
    server = recipe(name, ("listen 443", f"listen {address(port)}"), ("gateway:50051", address(gateway)), *files)
    temporary = " ".join(f"{kind}_temp_path {kind};" for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi"))
    config = f"daemon off; pid nginx.pid; error_log stderr; events {{}} http {{ access_log off; {temporary} {server} }}"
    argv: list[str | Path] = [host.tool("nginx", "apt-get install nginx"), "-p", ".", "-c", "nginx.conf"]
    process = lab.start(f"nginx for {name}", argv, {"nginx.conf": config})
    # Killing the master would leave its worker running.
    lab.callback(process.popen.wait)
    lab.callback(process.popen.terminate)
    process.wait_for_port(port)
    return port, process


def start_squid(lab: Lab) -> int:
    port = free_port()
    # As root, Squid runs its helpers as another user.
    lab.folder.chmod(0o755)
    (lab.folder / "passwords").write_text(f"{PROXY_USER}:{run('openssl', 'passwd', '-apr1', PROXY_PASSWORD)}\n")
    config = f"""
        http_port {address(port)}
        auth_param basic program /usr/lib/squid/basic_ncsa_auth {lab.folder}/passwords
        acl known proxy_auth REQUIRED
        acl loopback dst 127.0.0.1
        http_access allow CONNECT known loopback
        http_access deny all
        visible_hostname localhost
        dns_nameservers 127.0.0.1
        pinger_enable off
        pid_filename none
        access_log none
        cache_log /dev/null
        cache deny all
    """
    squid = host.tool("squid", "apt-get install squid")
    argv: list[str | Path] = [squid, "-N", "-d", "1", "-n", f"test{port}", "-f", "squid.conf"]
    lab.start("squid", argv, {"squid.conf": config}).wait_for_port(port)
    return port


@dataclass(frozen=True)
class Sshd:
    port: int
    user_key: Path

    def copy(self, port: int, source: Path, target: Path) -> None:
        """Uploads a file through a port that leads here."""
        options = ["BatchMode=yes", "IdentitiesOnly=yes", "StrictHostKeyChecking=no", "UserKnownHostsFile=/dev/null"]
        flags = ["-F", "/dev/null", "-P", str(port), *(f"-o{option}" for option in options)]
        run("scp", *flags, "-i", self.user_key, source, f"127.0.0.1:{target}")


def start_sshd(lab: Lab) -> Sshd:
    user_key = make_key(lab.folder / "user")
    return Sshd(sshd.start(lab, user_key), user_key)
