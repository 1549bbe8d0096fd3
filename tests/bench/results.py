"""What a row measured, and how that stands against its targets."""

import operator
from dataclasses import dataclass, field
from statistics import median
from typing import Literal

Figures = dict[str, float]  # one round of one contender, by unit
Samples = dict[str, dict[str, list[float]]]  # every round, by contender and unit
Bound = Literal["at least", "at most", "below"]

RATE, PER_CPU, P50, P99 = "requests/s", "hits/CPU s", "µs p50", "µs p99"
SPEED, MEMORY = "MB/s", "MiB peak RSS"
COMPARISONS = {"at least": operator.ge, "at most": operator.le, "below": operator.lt}


@dataclass
class Check:
    what: str
    bound: Bound
    target: float
    values: list[float]
    unit: str = "x"

    @property
    def holds(self) -> bool:
        return bool(COMPARISONS[self.bound](median(self.values), self.target))


@dataclass
class Result:
    samples: Samples
    note: str = ""
    checks: list[Check] = field(default_factory=list)

    def compare(self, what: str, unit: str, peer: str, bound: Bound, target: float,
                subject: str = "objcached") -> None:
        """Adds the ratio of `subject` to `peer`, round by round, if that peer took part. A peer
        that was measured once stands for every round."""
        if peer not in self.samples:
            return
        ours, theirs = self.samples[subject][unit], self.samples[peer][unit]
        ratios = [value / theirs[number % len(theirs)] for number, value in enumerate(ours)]
        self.checks.append(Check(what, bound, target, ratios))

    def expect(self, what: str, unit: str, bound: Bound, target: float,
               subject: str = "objcached", shown_as: str = "") -> None:
        self.checks.append(Check(what, bound, target, self.samples[subject][unit], shown_as))

    def best(self, prefix: str, unit: str) -> str:
        """Of the set-ups of one peer, the one that did best."""
        names = [name for name in self.samples if name.startswith(prefix)]
        choose = min if unit in (P50, P99) else max
        return choose(names, key=lambda name: median(self.samples[name][unit]), default=prefix)


def once(figures: Figures) -> dict[str, list[float]]:
    return {unit: [value] for unit, value in figures.items()}
