"""The front page of the benchmarks: for each question, one table and one picture of its ratios."""

import json
import math
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from benchmarks import report

# What the ratios of each question are, and the one at which jaxtr would be level.
QUESTIONS = {
    "batches": ("times as fast", 1),
    "models": ("times as fast, or as accurate", 1),
    "training": ("times as accurate, or as soon", 1),
    "structure": ("times as fast", 1),
    "searches": ("times as soon", 1),
    "waits": ("times as long", 1),
    "growth": ("times the cost, at ten times the size", 10),
}
# What ends the name of a setup whose benchmark is otherwise in float64.
FLOAT32 = ", in float32"


class Ratios(NamedTuple):
    """One row of a question's table, with a ratio for each workload."""

    question: str
    measure: str
    against: str
    values: dict[str, float]

    @property
    def mean(self) -> float:
        """The geometric mean, which one failure brings to zero."""
        return math.prod(self.values.values()) ** (1 / len(self.values))

    def __str__(self) -> str:
        each = ", ".join(f"{name} {report.cell(ratio)}" for name, ratio in self.values.items())
        title = f"{self.measure}, against {self.against}" if self.against else self.measure
        return f"{title}: {report.cell(self.mean)} {QUESTIONS[self.question][0]} ({each})"


class _Row(NamedTuple):
    benchmark: str
    ratios: Ratios
    in_float32: list[float]
    elsewhere: list[float]
    """Its mean on each of the other setups."""


def record(
    name: str, ratios: Sequence[Ratios], also: bool, docs: Path = report.DOCS, float32: bool = False
) -> None:
    """Store a benchmark's ratios, and redraw the page.

    A first run replaces all that were stored, which were of older code. One that is `also` adds
    this setup to them.
    """
    path = docs / "results" / "ratios.json"
    stored = json.loads(path.read_text(encoding="utf-8"))
    setups = stored.get(name, {}) if also else {}
    stored[name] = setups | {
        report.setup() + FLOAT32 * float32: [each._asdict() for each in ratios]
    }
    path.write_text(json.dumps(stored, indent=1, ensure_ascii=False) + "\n", encoding="utf-8")
    for question in {each.question for each in ratios}:
        rows = [row for row in _rows(stored) if row.ratios.question == question]
        image = f"images/{question}.png"
        _draw(rows, question, docs / image)
        text = f"{_table(rows, question)}\n\n![The table's ratios, for each workload]({image})"
        report.publish(docs / "benchmarks.md", question, text)


def _rows(stored: dict[str, dict[str, list[dict]]]) -> list[_Row]:
    rows = []
    for name, setups in stored.items():
        first, *others = setups
        for ratios in (Ratios(**each) for each in setups[first]):
            rows.append(row := _Row(name, ratios, [], []))
            for setup in others:
                means = row.in_float32 if setup.endswith(FLOAT32) else row.elsewhere
                twins = (Ratios(**each) for each in setups[setup])
                means += [twin.mean for twin in twins if twin[:3] == ratios[:3]]
    return rows


def _span(values: Sequence[float]) -> str | None:
    ends = dict.fromkeys(report.cell(end(values)) for end in (min, max) if values)
    return " to ".join(ends) or None


def _table(rows: list[_Row], question: str) -> str:
    header = ["work", "against", QUESTIONS[question][0], "over its workloads"]
    header += ["in float32", "on other setups"]
    lines = [
        [
            f"[{ratios.measure}](results/{name}.md)",
            ratios.against or None,
            f"**{report.cell(ratios.mean)}**",
            _span(list(ratios.values.values())) if len(ratios.values) > 1 else None,
            _span(in_float32),
            _span(elsewhere),
        ]
        for name, ratios, in_float32, elsewhere in rows
    ]
    used = [column for column in range(len(header)) if any(line[column] for line in lines)]
    title, *body = ([line[column] for column in used] for line in (header, *lines))
    return report.markdown_table(title, body)


def _draw(rows: list[_Row], question: str, path: Path) -> None:
    from matplotlib.figure import Figure
    from matplotlib.ticker import LogLocator, NullFormatter

    figure = Figure(figsize=(9, 0.9 + 0.42 * len(rows)), layout="constrained")
    ax, (label, level) = figure.subplots(), QUESTIONS[question]
    for place, ratios in enumerate(row.ratios for row in rows):
        values = list(ratios.values.values())
        ax.plot(values, [place] * len(values), "o", color="C0", alpha=0.45, markersize=5)
        ax.plot(ratios.mean, place, "|", color="C3", markersize=16, markeredgewidth=2.5)
    ax.axvline(level, color="0.4", linewidth=1)
    names = ["\nagainst ".join(filter(None, row.ratios[1:3])).replace("`", "") for row in rows]
    ax.set_yticks(range(len(rows)), names, fontsize=8)
    ax.set(xscale="log", ylim=(len(rows) - 0.5, -0.5))
    ax.set_xlabel(f"{label} (dots: workloads; bar: their geometric mean)")
    low, high = ax.get_xlim()
    ticks = LogLocator(subs=(1, 2, 5) if high < 1e3 * low else (1,))
    ax.xaxis.set(major_locator=ticks, minor_formatter=NullFormatter())
    ax.xaxis.set_major_formatter("{x:,g}")
    ax.tick_params("x", labelsize=8)
    ax.grid(axis="x", alpha=0.25)
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path, dpi=110)
