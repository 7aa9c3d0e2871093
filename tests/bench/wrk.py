"""Load from wrk."""

import json
import math
import subprocess
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

from rig.host import RigError
from rig.process import address

from .contenders import Contender


@dataclass(frozen=True)
class Run:
    requests_per_second: float
    megabytes_per_second: float
    median_ms: float
    p99_ms: float
    # Of the contender's processes together.
    cpu_us_per_request: float
    errors: Counter[str]


@dataclass(frozen=True)
class Wrk:
    binary: Path

    def run(self, contender: Contender, path: str, connections: int, seconds: int) -> Run:
        script = Path(__file__).with_name("summary.lua")
        # wrk leaves slower answers out of its percentiles, so the timeout is longer than the run.
        options = ["-t1", f"-c{connections}", f"-d{seconds}s", f"--timeout={seconds + 1}s", f"--script={script}"]
        options += [f"--header={name}: {value}" for name, value in contender.headers.items()]
        before = contender.cpu_seconds()
        argv = [str(self.binary), *options, f"{contender.scheme}://{address(contender.port)}{path}"]
        done = subprocess.run(argv, capture_output=True, text=True, check=False)
        cpu = contender.cpu_seconds() - before
        if done.returncode:
            raise RigError(f"wrk failed against {contender.name}: {done.stderr}{done.stdout}")
        summary = json.loads(done.stdout.splitlines()[-1])
        # With no answer wrk reports latencies of 0, which would meet every target.
        answered = summary["requests"] > 0
        return Run(
            requests_per_second=summary["requests"] / summary["microseconds"] * 1e6,
            megabytes_per_second=summary["bytes"] / summary["microseconds"],
            median_ms=summary["p50"] / 1000 if answered else math.inf,
            p99_ms=summary["p99"] / 1000 if answered else math.inf,
            cpu_us_per_request=cpu * 1e6 / summary["requests"] if answered else math.inf,
            errors=+Counter(summary["errors"]),
        )
