"""Memory and descriptors of the processes that are left alive."""

from statistics import median

from harness import KIB
from harness.daemon import SANITIZED
from harness.processes import Process

# Pools and the allocator settle at a level that depends on the busiest moment so far.
SLACK = {"KiB": 4096, "descriptors": 24}
SAMPLES_MIN = 20


class Growth:
    def __init__(self, name: str, process: Process) -> None:
        self.name, self.process = name, process
        self.samples: dict[str, list[int]] = {unit: [] for unit in SLACK}

    def sample(self) -> None:
        if self.process.alive:
            self.samples["KiB"].append(self.process.private_bytes // KIB)
            self.samples["descriptors"].append(len(self.process.descriptors()))

    def levels(self, unit: str) -> tuple[float, float]:
        """In the second quarter of its life, when it has warmed up, and in the last."""
        samples = self.samples[unit] or [0]
        quarter = max(len(samples) // 4, 1)
        return median(samples[quarter:2 * quarter] or samples), median(samples[-quarter:])

    def faults(self) -> list[str]:
        # ASan holds freed memory back, and finds leaks itself.
        units = ["descriptors"] if SANITIZED else list(SLACK)
        return [f"growth: the {self.name} went from {early:.0f} to {late:.0f} {unit}"
                for unit in units for early, late in [self.levels(unit)]
                if len(self.samples[unit]) >= SAMPLES_MIN and late > early + SLACK[unit]]

    def __str__(self) -> str:
        return ", ".join("%.0f -> %.0f %s" % (*self.levels(unit), unit) for unit in SLACK)
