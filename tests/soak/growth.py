"""Whether a sidecar's memory stays flat, and whether it lets go of everything once the traffic ends."""

from collections.abc import Iterator
from statistics import median

from rig.process import MIB, eventually
from rig.sidecar import Sidecar

from .transfers import HANG_SECONDS

# The last quarter of the run may use this much more than the second. The first is for warming up.
GROWTH_FACTOR, GROWTH_BYTES = 1.25, 4 * MIB
# Admin connections that have not quite closed.
SPARE_DESCRIPTORS = 2
LEVELS = ("http_requests_open", "tunnels_open", "buffered_bytes")


class Growth:
    def __init__(self, sidecar: Sidecar) -> None:
        self.sidecar, self.process = sidecar, sidecar.process
        self.first_descriptors = self.process.descriptors()
        self.memory: list[int] = []

    def sample(self) -> None:
        self.memory.append(self.process.resident_bytes())

    def early_and_late(self) -> tuple[float, float]:
        quarter = max(1, len(self.memory) // 4)
        return median(self.memory[: 2 * quarter][-quarter:]), median(self.memory[-quarter:])

    def problems(self) -> Iterator[str]:
        """For when the traffic has ended and the backend is gone, and its pooled connections with it."""
        early, late = self.early_and_late()
        if late > early * GROWTH_FACTOR + GROWTH_BYTES:
            yield f"{self.process.name}: memory grew from {early / MIB:.1f} to {late / MIB:.1f} MiB"
        if not eventually(lambda: not self._leftovers(), HANG_SECONDS):
            yield f"{self.process.name}: still holds {self._leftovers()}, {HANG_SECONDS} s after the traffic ended"

    def row(self) -> str:
        early, late = self.early_and_late()
        memory = f"{early / MIB:.1f} | {late / MIB:.1f} | {self.process.peak_resident_bytes() / MIB:.1f}"
        return f"| {self.process.name} | {memory} | {self.first_descriptors} | {self.process.descriptors()} |"

    def _leftovers(self) -> dict[str, float]:
        extra = self.process.descriptors() - self.first_descriptors
        held = {name: level for name in LEVELS if (level := self.sidecar.metric(name))}
        return held | ({"more descriptors": extra} if extra > SPARE_DESCRIPTORS else {})
