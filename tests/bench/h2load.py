"""Unary gRPC calls from h2load."""

import re
import subprocess
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

from rig import host
from rig.process import address

from .contenders import Contender


@dataclass(frozen=True)
class Calls:
    per_second: float
    # Of the contender's processes together.
    cpu_us_per_call: float
    errors: Counter[str]


def call(contender: Contender, path: str, message: Path, at_once: int, seconds: int) -> Calls:
    """The calls share one connection, as a gRPC client's do."""
    argv = [str(host.tool("h2load", "apt-get install nghttp2-client")), "-c1", f"-m{at_once}", f"-D{seconds}"]
    argv += [f"--data={message}", "--header=content-type: application/grpc", "--header=te: trailers"]
    before = contender.cpu_seconds()
    url = f"http://{address(contender.port)}{path}"
    done = subprocess.run([*argv, url], capture_output=True, text=True, check=False)
    cpu = contender.cpu_seconds() - before
    counts = re.search(r"(\d+) succeeded, (\d+) failed.*\((\d+)\) data", done.stdout, re.DOTALL)
    if not counts or not int(counts[1]):
        raise host.RigError(f"h2load failed against {contender.name}: {done.stderr}{done.stdout}")
    succeeded, failed, data = map(int, counts.groups())
    # A refusal has the HTTP status 200 too, but no message.
    empty = succeeded - data // message.stat().st_size
    return Calls(succeeded / seconds, cpu * 1e6 / succeeded, +Counter({"failed": failed, "without a message": empty}))
