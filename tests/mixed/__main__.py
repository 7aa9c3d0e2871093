"""Runs every case with the initiator, the gateway and the terminator each of the last release or of this checkout."""

import argparse
import http.client
import itertools
from collections.abc import Callable, Sequence

from rig.host import RigError, executable, note, run_main
from rig.process import Lab

from . import fleet, newer, released
from .builds import RELEASE, Build, build_checkout, build_release
from .chain import Chain, MismatchError, Mix

Case = Callable[[Chain], None]


def run_mix(mix: Mix, cases: Sequence[Case]) -> int:
    """The number of cases that failed."""
    failed = 0
    with Lab() as lab:
        chain = Chain(lab, mix)
        for case in cases:
            try:
                case(chain)
                print(f"ok    {mix} {case.__name__}", flush=True)
            except (MismatchError, RigError, OSError, http.client.HTTPException) as error:
                print(f"FAIL  {mix} {case.__name__}: {type(error).__name__}: {error}", flush=True)
                failed += 1
        for process in lab.processes:
            if "panicked" in process.log():
                raise RigError(f"{process.name} panicked in {mix}:\n{process.log()[-2000:]}")
            if failed:
                note("\n".join([f"--- {process.name}", *process.log().splitlines()[-5:]]))
    return failed


def main() -> bool:
    parser = argparse.ArgumentParser(prog="tests/mixed/run", description=__doc__)
    parser.add_argument("--released", metavar="BINARY", help=f"a build of commit {RELEASE} (default: build it)")
    parser.add_argument("--binary", help="a build of this checkout (default: build it)")
    parser.add_argument("--only", metavar="TEXT", default="", help="run the cases whose line has this text")
    options = parser.parse_args()
    old = Build(executable(options.released) if options.released else build_release(), is_new=False)
    new = Build(executable(options.binary) if options.binary else build_checkout(), is_new=True)
    total = failed = 0
    for builds in itertools.product((old, new), repeat=3):
        mix = Mix(*builds)
        cases = [
            case for case in [*released.CASES, *newer.CASES, *fleet.CASES] if options.only in f"{mix} {case.__name__}"
        ]
        if cases:
            total += len(cases)
            failed += run_mix(mix, cases)
    if not total:
        raise RigError(f"no case has {options.only!r} in its line")
    print(f"{total - failed} passed, {failed} failed")
    return not failed


run_main(main)
