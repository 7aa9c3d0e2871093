"""Runs checked HTTP, TCP and UDP traffic and signed jobs on loopback, while processes are killed and files reloaded.

It fails on a corrupt or silently cut transfer, a request or a job that ran twice, a hang, a failure while nothing was
down, too few successes, a panic, or growth in memory or descriptors.
"""

import argparse
import itertools
import math
import shutil
import tempfile
import time
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from random import Random

from rig import host
from rig.process import Lab

from .growth import Growth
from .jobs import Jobs
from .lane import Lane
from .payload import VIOLATION
from .traffic import Traffic
from .transfers import Violation

SHOWN_PROBLEMS = 30


def arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="tests/soak/run", description=__doc__)
    parser.add_argument("--minutes", type=float, default=10, help="default: 10")
    for flag, meaning in [
        ("--binary", "our proxy-sidecar (default: cargo build --release)"),
        ("--aetherlite", "Aether's gateway, as the one that is killed; the run moves into a network namespace"),
    ]:
        parser.add_argument(flag, metavar="PATH", type=host.executable, help=meaning)
    parser.add_argument("--seed", type=int, default=1, help="chooses sizes and the timing of faults (default: 1)")
    args = parser.parse_args()
    if not 1 <= args.minutes < math.inf:
        parser.error("--minutes must be at least 1, to leave room for every fault")
    return args


def disturb(lanes: list[Lane], traffic: Traffic, growths: list[Growth], minutes: float, random: Random) -> None:
    """Reloads about once a second and kills every few seconds, until time is up or a promise breaks."""
    start, noted = time.monotonic(), 0
    victims = [(lane, victim) for lane in lanes for victim in lane.victims]
    for lane, victim in itertools.cycle(victims):
        for _ in range(random.randint(3, 7)):
            time.sleep(random.uniform(0.5, 1.5))
            random.choice(lanes).reload(random)
            for growth in growths:
                growth.sample()
        elapsed = (time.monotonic() - start) / 60
        if elapsed >= minutes or traffic.violations:
            return
        if int(elapsed) > noted:
            noted = int(elapsed)
            host.note(f"minute {noted}: {traffic.whole():,} transfers arrived whole")
        lane.kill(victim, random.uniform(0, 2))


def logged_problems(lab: Lab) -> Iterator[str]:
    for process in lab.processes:
        for line in process.log().splitlines():
            if VIOLATION in line or "panicked at" in line or line.startswith("Traceback"):
                yield f"{process.name}: {line}"


def soak(lab: Lab, binary: Path, args: argparse.Namespace) -> list[str]:
    random = Random(args.seed)
    lanes = [
        Lane(lab, "split", binary, own_gateway=True, aetherlite=args.aetherlite),
        Lane(lab, "pair", binary, own_gateway=False),
    ]
    growths = [Growth(sidecar) for lane in lanes for sidecar in lane.sidecars]
    for growth in growths:
        growth.sample()
    traffic = Traffic(lanes, random)
    jobs = Jobs(lab, binary, args.aetherlite, random)
    try:
        disturb(lanes, traffic, growths, args.minutes, random)
    except Violation as violation:
        traffic.violations.append(str(violation))
    jobs.stop()
    traffic.stop()
    for lane in lanes:
        lane.backend.kill()
    # A run that was cut short says nothing about counts or growth.
    problems = traffic.violations or [
        *traffic.shortfalls(args.minutes),
        *jobs.problems(args.minutes),
        *(problem for growth in growths for problem in growth.problems()),
    ]

    kills = Counter(outage.victim for lane in lanes for outage in lane.outages)
    longest = max((outage.end - outage.start for lane in lanes for outage in lane.outages), default=0)
    print(f"Kills: {', '.join(f'{count} of {name}' for name, count in kills.items())}.", end=" ")
    print(f"Longest outage: {longest:.1f} s. Reloads of each side: {sum(lane.reloads for lane in lanes)}.\n")
    print(f"{jobs.summary()}\n")
    print("| Lane | Transfer | Whole | Whole through a kill | Failed visibly | MiB |\n|---|---|---|---|---|---|")
    print(*traffic.rows(), sep="\n")
    print("\n| Process | MiB, second quarter | MiB, last quarter | MiB, peak | Descriptors before | After |")
    print("|---|---|---|---|---|---|", *(growth.row() for growth in growths), sep="\n")
    return [*problems, *jobs.violations, *logged_problems(lab)]


def main() -> bool:
    args = arguments()
    binary = args.binary or host.build_sidecar()
    if args.aetherlite:
        host.enter_private_network(f"--binary={binary}")
    folder = Path(tempfile.mkdtemp(prefix="proxy-sidecar-soak-"))
    host.note(f"logs are in {folder}, which is removed if the soak passes")
    with Lab(folder) as lab:
        problems = soak(lab, binary, args)
    print(f"\nFAILED. Problems: {len(problems)}" if problems else "\nPassed.")
    for problem in problems[:SHOWN_PROBLEMS]:
        print(f"- {problem}")
    if not problems:
        shutil.rmtree(folder)
    return not problems


if __name__ == "__main__":
    host.run_main(main)
