"""The stored results, and the Markdown that is made from them."""

import json
from dataclasses import asdict, dataclass, field
from pathlib import Path
from statistics import median

from results import Check, Result

METHOD = """\
Each server has one worker on one core, and is kept there by {pinning}. The clients and the origin
share another core, over loopback. Contenders alternate. A ratio is taken within each round, and a
figure is the median of the rounds, with the least and the greatest in brackets.

Server CPU is the sum of the process CPU clocks (`clock_getcpuclockid`) of a server's processes.
They count nanoseconds, and include io_uring's threads and threads that have ended. Unless the
kernel has `CONFIG_IRQ_TIME_ACCOUNTING`, they also include the softirq time that interrupts those
threads, which is most of loopback TCP. They leave out the kernel's own workers, such as writeback.

During rounds of hits the origin's request counter must not move, and no status may be unexpected.
`load.c` checks every byte. Of wrk's requests, a sample is compared with the origin's replies."""


@dataclass
class Entry:
    """A row's latest outcome: a result, or the reason that there is none."""

    workload: str
    host: dict[str, str]
    options: str
    result: Result = field(default_factory=lambda: Result({}))
    problem: str = ""


def read_entries(path: Path) -> dict[str, Entry]:
    entries = {}
    for name, stored in (json.loads(path.read_text()) if path.exists() else {}).items():
        result = stored.pop("result")
        checks = [Check(**check) for check in result.pop("checks")]
        entries[name] = Entry(**stored, result=Result(**result, checks=checks))
    return entries


def write_entries(path: Path, entries: dict[str, Entry]) -> None:
    stored = {name: asdict(entry) for name, entry in entries.items()}
    path.write_text(json.dumps(stored, indent=1, ensure_ascii=False) + "\n")


def number(value: float) -> str:
    return f"{value:,.{0 if value >= 100 or value == int(value) else 1 if value >= 10 else 2}f}"


def with_spread(values: list[float], unit: str) -> str:
    spread = f" ({number(min(values))}–{number(max(values))})" if len(values) > 1 else ""
    return f"{number(median(values))}{unit}{spread}"


def target_of(check: Check) -> str:
    return f"{check.what}: {check.bound} {check.target:g}{check.unit}"


def verdict(check: Check) -> str:
    return "holds" if check.holds else "**falls short**"


def figures_of(result: Result) -> list[str]:
    return [f"{name}: " + ", ".join(with_spread(values, f" {unit}")
                                    for unit, values in figures.items())
            for name, figures in result.samples.items()]


def summary(entry: Entry) -> str:
    """For the terminal."""
    checks = [f"{target_of(check)}: {with_spread(check.values, check.unit)}, {verdict(check)}"
              for check in entry.result.checks]
    lines = [entry.problem] if entry.problem else figures_of(entry.result) + checks
    return "\n".join(f"    {line}" for line in lines)


def table_line(*cells: str) -> str:
    return "| " + " | ".join(" ".join(cell.replace("|", "\\|").split()) for cell in cells) + " |"


def target_lines(name: str, entry: Entry) -> list[str]:
    workload = f"{entry.workload} (`{name}`)"
    if entry.problem:
        return [table_line(workload, "", "", entry.problem.splitlines()[0][:200])]
    return [table_line("" if position else workload, target_of(check),
                       with_spread(check.values, check.unit), verdict(check))
            for position, check in enumerate(entry.result.checks)]


def distinct(entries: dict[str, Entry], key: str) -> str:
    return "; ".join(dict.fromkeys(entry.host[key] for entry in entries.values()))


def markdown(entries: dict[str, Entry]) -> str:
    checks = [check for entry in entries.values() for check in entry.result.checks]
    return "\n".join([
        "# Benchmark", "",
        f"{sum(check.holds for check in checks)} of {len(checks)} targets hold.", "",
        f"- Hardware: {distinct(entries, 'hardware')}",
        f"- Versions: {distinct(entries, 'versions')}", "",
        "![The ratios of the table below](chart.svg)", "",
        "## Targets", "",
        "| Workload | Target | Measured | Result |", "|---|---|---|---|",
        *(line for name, entry in entries.items() for line in target_lines(name, entry)), "",
        "## Figures", "",
        "| Row | Figures | Conditions |", "|---|---|---|",
        *(table_line(f"`{name}`", "<br>".join(figures_of(entry.result)),
                     f"{entry.result.note} `{entry.options}`")
          for name, entry in entries.items() if not entry.problem), "",
        "## Method", "",
        METHOD.format(pinning=distinct(entries, "pinning")), ""])
