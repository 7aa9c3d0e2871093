"""Figures, targets and errors, as Markdown."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from statistics import median
from typing import Literal

Samples = Sequence[float]
Bound = Literal["at least", "at most"]


def number(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def spread(samples: Samples) -> str:
    extremes = f" ({number(min(samples))}–{number(max(samples))})" if len(samples) > 1 else ""
    return number(median(samples)) + extremes


def table(head: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in [head, ["---"] * len(head), *rows])


@dataclass
class Report:
    setting: str
    passed: bool = True
    _targets: list[list[str]] = field(default_factory=list)
    _details: list[str] = field(default_factory=list)
    _errors: list[str] = field(default_factory=list)
    _skipped: list[str] = field(default_factory=list)

    def ratio(self, measure: str, ours: Samples, peer: str, theirs: Samples, bound: Bound, limit: float) -> None:
        ratio = median(ours) / median(theirs) if median(theirs) else float("nan")
        self._judge([measure, spread(ours), f"{peer}: {spread(theirs)}"], ratio, bound, limit, "×")

    def excess(self, measure: str, ours: Samples, peer: str, theirs: Samples, limit: float, unit: str) -> None:
        row = [measure, spread(ours), f"{peer}: {spread(theirs)}"]
        self._judge(row, median(ours) - median(theirs), "at most", limit, f" {unit} more")

    def absolute(self, measure: str, ours: Samples, bound: Bound, limit: float, unit: str) -> None:
        self._judge([measure, spread(ours), ""], median(ours), bound, limit, f" {unit}")

    def detail(self, title: str, head: Sequence[str], rows: dict[str, list[Samples]]) -> None:
        lines = [[name, *map(spread, columns)] for name, columns in rows.items()]
        self._details.append(f"### {title}\n\n{table(['', *head], lines)}")

    def add_errors(self, where: str, what: str, ours: bool) -> None:
        self._errors.append(f"- {where}: {what}")
        self.passed &= not ours

    def skip(self, measure: str, why: str) -> None:
        self._skipped.append(f"`{measure}` was not measured: {why}.")

    def markdown(self) -> str:
        parts = [
            f"{self.setting} Each figure is the median, with the lowest and highest in brackets.",
            table(["Measure", "Ours", "Against", "Result", "Target", "Verdict"], self._targets),
            *self._skipped,
            "### Errors",
            "\n".join(self._errors) or "None: no error status, socket error or timeout in any run.",
            *self._details,
        ]
        return "\n\n".join(parts) + "\n"

    def _judge(self, row: list[str], value: float, bound: Bound, limit: float, unit: str) -> None:
        met = value >= limit if bound == "at least" else value <= limit
        self._targets.append([*row, number(value) + unit, f"{bound} {limit:g}{unit}", "met" if met else "**missed**"])
