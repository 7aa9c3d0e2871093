"""Signed jobs, while their gateway, their node and their command lines are killed.

No job may run twice, and no output may be cut or repeated unless the command says that its job was lost.
"""

import itertools
import subprocess
import tempfile
import threading
import time
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from random import Random

from rig import sidecar
from rig.desk import Desk
from rig.process import Lab, Process, eventually, free_port
from rig.sidecar import Sidecar

from .transfers import HANG_SECONDS, Violation

CLIENTS = 2
MIN_WHOLE_PER_MINUTE = 5
LINES_PER_BURST = 2000
EXIT_CODE, OUR_FAILURE = 7, 255
# It notes that it has started, and prints numbers in bursts.
SCRIPT = f"""
echo "$1" >>"$2"
for burst in $(seq "$3"); do
  seq $(((burst - 1) * {LINES_PER_BURST} + 1)) $((burst * {LINES_PER_BURST}))
  sleep 0.1
done
exit {EXIT_CODE}
"""


class Jobs:
    def __init__(self, lab: Lab, binary: Path, aetherlite: Path | None, random: Random) -> None:
        self.violations: list[str] = []
        self._starts = lab.folder / "job-starts"
        self._starts.touch()
        port = free_port()
        gateway = (
            sidecar.start_aetherlite(lab, aetherlite, port, "jobs-aetherlite")
            if aetherlite
            else Sidecar(lab, "jobs-gateway", binary, sidecar.embedded_gateway(port)).process
        )
        self._desk = Desk(lab, binary, port)
        executor = self._desk.executor({"commands": [["sh", "-c", "**"]]})
        self._node = Sidecar(lab, "jobs-node", binary, sidecar.dialling(port) | sidecar.service("node") | executor)
        self._counts: Counter[str] = Counter()
        self._whole: list[str] = []
        self._node_kills: list[float] = []
        self._lock, self._stopping = threading.Lock(), threading.Event()
        self._threads = [
            threading.Thread(target=self._order, args=(f"c{number}", Random(random.random())), daemon=True)
            for number in range(CLIENTS)
        ]
        self._threads.append(threading.Thread(target=self._disturb, args=(gateway, Random(random.random()))))
        for thread in self._threads:
            thread.start()
        lab.callback(self.stop)

    def stop(self) -> None:
        self._stopping.set()
        for thread in self._threads:
            thread.join(3 * HANG_SECONDS)

    def problems(self, minutes: float) -> Iterator[str]:
        starts = Counter(self._starts.read_text().split())
        yield from (f"job {job} ran {count} times" for job, count in starts.items() if count > 1)
        yield from (f"job {job} has output, and never ran" for job in self._whole if job not in starts)
        if len(self._whole) < MIN_WHOLE_PER_MINUTE * minutes:
            yield f"only {len(self._whole)} jobs ended whole"
        if any(thread.is_alive() for thread in self._threads):
            yield "a client of jobs never ended"

    def summary(self) -> str:
        counts = ", ".join(f"{count} {what}" for what, count in sorted(self._counts.items()))
        return f"Jobs: {len(self._whole)} whole, {counts}."

    def _count(self, what: str) -> None:
        with self._lock:
            self._counts[what] += 1

    def _disturb(self, gateway: Process, random: Random) -> None:
        for victim in itertools.cycle([gateway, self._node.process]):
            if self._stopping.wait(random.uniform(2, 6)):
                return
            victim.kill()
            if victim is self._node.process:
                self._node_kills.append(time.monotonic())
            self._count(f"kills of {victim.name}")
            time.sleep(random.uniform(0, 1))
            victim.start()
            if not eventually(self._node.is_ready, HANG_SECONDS):
                self.violations.append(f"the node is not back {HANG_SECONDS} s after {victim.name} was")
                return

    def _order(self, client: str, random: Random) -> None:
        for number in itertools.count():
            if self._stopping.is_set():
                return
            try:
                self._see_through(f"{client}-{number}", random)
            except Violation as violation:
                self.violations.append(f"job {client}-{number}: {violation}")
                return

    def _see_through(self, job: str, random: Random) -> None:
        """Gives the same command again, as a user would, until the job's end is known."""
        bursts, began = random.randint(1, 20), time.monotonic()
        expected = "".join(f"{line}\n" for line in range(1, bursts * LINES_PER_BURST + 1)).encode()
        program: list[str | Path] = ["sh", "-c", SCRIPT, "sh", job, self._starts, str(bursts)]
        argv = self._desk.argv("exec", sidecar.topic("node"), "--id", job, "--", *program)
        while time.monotonic() < began + 2 * HANG_SECONDS:
            doomed = random.random() < 0.3
            code, output, complaint = _run(argv, random.uniform(0, bursts / 10) if doomed else HANG_SECONDS)
            if not expected.startswith(output) or (code == EXIT_CODE and output != expected):
                raise Violation(f"its output is cut or repeated: {len(output)} bytes for {len(expected)}")
            if code == EXIT_CODE:
                self._whole.append(job)
                return
            if code is None and doomed:
                self._count("kills of the command line")
            elif code == OUR_FAILURE and ": lost: " in complaint and any(kill > began for kill in self._node_kills):
                self._count("lost with their node")
                return
            elif code == OUR_FAILURE and (": unreachable: " in complaint or "no link to the gateway" in complaint):
                time.sleep(0.2)
            else:
                raise Violation(f"its command ended with {code}: {complaint}")
        raise Violation("its end never became known")


def _run(argv: list[str | Path], seconds: float) -> tuple[int | None, bytes, str]:
    """The exit code is `None` if the command had to be killed."""
    with tempfile.TemporaryFile() as output, tempfile.TemporaryFile() as errors:
        try:
            done = subprocess.run(
                argv, stdin=subprocess.DEVNULL, stdout=output, stderr=errors, timeout=seconds, check=False
            )
            code = done.returncode
        except subprocess.TimeoutExpired:
            code = None
        output.seek(0)
        errors.seek(0)
        return code, output.read(), errors.read().decode(errors="replace")
