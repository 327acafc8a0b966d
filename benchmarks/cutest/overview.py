"""All suites at a glance: the front page's totals, and the table of float32."""

import json
from collections.abc import Sequence
from operator import itemgetter
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from benchmarks.cutest.scoreboard import CLAIMS, LABELS, Scoreboard, label
from benchmarks.cutest.solvers import PEERS, SINGLE
from benchmarks.report import environment, markdown_table, publish

IMAGE = "images/solved.png"


def publish_overview(boards: Sequence[Scoreboard], docs: Path) -> None:
    """Write the totals of each way to run jaxtr that has finished every suite, and the peers'."""
    suites = _recorded(boards, docs / "results" / "solved.json")
    tallies = {
        label(solver): [suite[solver] for suite in suites.values()]
        for solver in LABELS
        if all(solver in suite for suite in suites.values())
    }
    peers = [[suite[peer] for peer in PEERS if peer in suite] for suite in suites.values()]
    if not (suites and tallies and all(peers)):
        return
    tallies["the best peer of each suite"] = [max(each, key=itemgetter(0)) for each in peers]
    sizes = {name: suite["problems"] for name, suite in suites.items()}
    rows = [[name, *np.sum(counts, axis=0)] for name, counts in tallies.items()]
    table = markdown_table(["solver", f"solved of {sum(sizes.values())}", *CLAIMS], rows)
    _draw(tallies, sizes, docs / IMAGE)
    publish(docs / "benchmarks.md", "solved", f"{table}\n\n![Unsolved problems by suite]({IMAGE})")


def publish_single(boards: Sequence[Scoreboard], docs: Path) -> None:
    """Write float32's tallies and misses, once it has finished every suite."""
    if not all(SINGLE in board.runs for board in boards):
        return
    rows = [[board.name, len(board.problems), *board.tally(SINGLE)] for board in boards]
    table = markdown_table(["suite", "problems", "solved", *CLAIMS], rows)
    publish(docs / "cutest.md", SINGLE, f"{table}\n\n{environment('sif2jax')}")
    misses = [f"### {board.name}\n\n{board.failures([SINGLE]) or 'None.'}" for board in boards]
    publish(docs / "results" / "cutest.md", SINGLE, "\n\n".join(misses))


def _recorded(boards: Sequence[Scoreboard], path: Path) -> dict[str, dict]:
    """Add these tallies to the file. Suites take hours, so they may be run apart."""
    suites = json.loads(path.read_text(encoding="utf-8"))
    for board in boards:
        found = {solver: board.tally(solver) for solver in board.runs if solver in LABELS | PEERS}
        kept, size = suites.get(board.name, {}), len(board.problems)
        if found:
            suites[board.name] = (
                kept if kept.get("problems") == size else {"problems": size}
            ) | found
    lines = ",\n".join(f" {json.dumps(name)}: {json.dumps(suites[name])}" for name in suites)
    path.write_text(f"{{\n{lines}\n}}\n", encoding="utf-8")
    return suites


def _draw(tallies: dict[str, list], sizes: dict[str, int], path: Path) -> None:
    figure = Figure(figsize=(9, 3), layout="constrained")
    ax, width, places = figure.subplots(), 0.8 / len(tallies), np.arange(len(sizes))
    for shift, (name, counts) in enumerate(tallies.items()):
        unsolved = np.subtract(list(sizes.values()), [solved for solved, *_ in counts])
        plain = name.strip("*").replace("`", "")
        ax.bar_label(ax.bar(places + (shift + 0.5) * width - 0.4, unsolved, width, label=plain))
    ax.set_xticks(places, [f"{name} ({size})" for name, size in sizes.items()])
    ax.set_ylabel("problems left unsolved")
    ax.locator_params("y", integer=True)
    ax.margins(y=0.15)
    figure.legend(loc="outside upper center", ncols=len(tallies), frameon=False)
    figure.savefig(path, dpi=110)
