"""Clients that make transfers until they are stopped, and the tally of what became of those."""

import threading
import time
from collections.abc import Iterator
from dataclasses import dataclass
from random import Random

from rig.process import MIB

from .lane import Lane
from .transfers import HANG_SECONDS, MIX, VISIBLE, Transfer, Violation

# Keeps the load bounded, and a failing client from spinning.
PAUSE_SECONDS, PAUSE_AFTER_FAILURE_SECONDS = 0.02, 0.5
MIN_WHOLE_PER_MINUTE = 2


@dataclass
class Tally:
    whole: int = 0
    whole_through_a_kill: int = 0
    failed: int = 0
    moved: int = 0


class Traffic:
    def __init__(self, lanes: list[Lane], random: Random) -> None:
        self.violations: list[str] = []
        self._tallies = {(lane.name, transfer.__name__): Tally() for lane in lanes for transfer in MIX}
        self._lock, self._stopping = threading.Lock(), threading.Event()
        self._clients = [
            threading.Thread(
                target=self._repeat,
                args=(lane, transfer, Random(random.random())),
                name=f"{lane.name} {transfer.__name__}",
                daemon=True,
            )
            for lane in lanes
            for transfer, clients in MIX.items()
            for _ in range(clients)
        ]
        for client in self._clients:
            client.start()

    def stop(self) -> None:
        self._stopping.set()
        deadline = time.monotonic() + 2 * HANG_SECONDS
        for client in self._clients:
            client.join(max(0, deadline - time.monotonic()))
            if client.is_alive():
                self.violations.append(f"{client.name}: never ended")

    def whole(self) -> int:
        return sum(tally.whole for tally in self._tallies.values())

    def shortfalls(self, minutes: float) -> Iterator[str]:
        for (lane, kind), tally in self._tallies.items():
            if tally.whole < MIN_WHOLE_PER_MINUTE * minutes:
                yield f"{lane} {kind}: only {tally.whole} arrived whole, and {tally.failed} failed"

    def rows(self) -> Iterator[str]:
        for (lane, kind), tally in self._tallies.items():
            counts = f"{tally.whole:,} | {tally.whole_through_a_kill:,} | {tally.failed:,} | {tally.moved / MIB:,.0f}"
            yield f"| {lane} | {kind} | {counts} |"

    def _repeat(self, lane: Lane, transfer: Transfer, random: Random) -> None:
        name, tally = threading.current_thread().name, self._tallies[lane.name, transfer.__name__]
        while not self._stopping.wait(PAUSE_SECONDS):
            start = time.monotonic()
            try:
                moved = transfer(lane.ports, random)
            except Violation as violation:
                self.violations.append(f"{name}: {violation}")
            except TimeoutError:
                self.violations.append(f"{name}: hung for {HANG_SECONDS} s")
            except VISIBLE as error:
                if not lane.was_disturbed(start, time.monotonic()):
                    self.violations.append(f"{name}: failed while nothing was down: {error!r}")
                with self._lock:
                    tally.failed += 1
                self._stopping.wait(PAUSE_AFTER_FAILURE_SECONDS)
            except Exception as error:
                self.violations.append(f"{name}: the client broke: {error!r}")
                raise
            else:
                with self._lock:
                    tally.whole += 1
                    tally.whole_through_a_kill += any(outage.start > start for outage in lane.outages)
                    tally.moved += moved
