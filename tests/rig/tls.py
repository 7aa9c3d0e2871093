"""Throwaway certificates."""

import subprocess
from pathlib import Path

from . import host
from .process import LOOPBACK
from .sidecar import Config


def self_signed(folder: Path, *names: str) -> Config:
    """A `tls` section for loopback and for `names`. Its `cert_file` is also what a client must trust."""
    files = {"cert_file": str(folder / "portal.crt"), "key_file": str(folder / "portal.key")}
    alternatives = ",".join([f"IP:{LOOPBACK}", *(f"DNS:{name}" for name in names)])
    options = ["-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes", "-subj", "/CN=portal"]
    options += ["-addext", f"subjectAltName={alternatives}", "-addext", "basicConstraints=CA:FALSE"]
    options += ["-out", files["cert_file"], "-keyout", files["key_file"]]
    subprocess.run([host.tool("openssl", "apt-get install openssl"), "req", *options], check=True, capture_output=True)
    return dict(files)
