"""All suites at a glance, for the front page of the benchmarks."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from benchmarks.cutest.scoreboard import CLAIMS, LABELS, Scoreboard, label
from benchmarks.cutest.solvers import PEERS
from benchmarks.report import markdown_table, publish

IMAGE = "images/solved.png"


def publish_overview(boards: Sequence[Scoreboard], docs: Path) -> None:
    """Write the totals of each way to run jaxtr that has finished every suite, and the peers'."""
    tallies = {
        label(solver): [board.tally(solver) for board in boards]
        for solver in LABELS
        if all(solver in board.runs for board in boards)
    }
    leaders = [next((s for s in board.ranked() if s in PEERS), None) for board in boards]
    if not tallies or None in leaders:
        return
    pairs = zip(boards, leaders, strict=True)
    tallies["the best peer of each suite"] = [board.tally(peer) for board, peer in pairs]
    sizes = [len(board.problems) for board in boards]
    rows = [[name, *np.sum(counts, axis=0)] for name, counts in tallies.items()]
    table = markdown_table(["solver", f"solved of {sum(sizes)}", *CLAIMS], rows)

    figure = Figure(figsize=(9, 3), layout="constrained")
    ax, width, places = figure.subplots(), 0.8 / len(tallies), np.arange(len(boards))
    for shift, (name, counts) in enumerate(tallies.items()):
        unsolved = np.subtract(sizes, [solved for solved, *_ in counts])
        plain = name.strip("*").replace("`", "")
        ax.bar_label(ax.bar(places + (shift + 0.5) * width - 0.4, unsolved, width, label=plain))
    ax.set_xticks(places, [f"{board.name} ({len(board.problems)})" for board in boards])
    ax.set_ylabel("problems left unsolved")
    ax.margins(y=0.15)
    figure.legend(loc="outside upper center", ncols=len(tallies), frameon=False)
    figure.savefig(docs / IMAGE, dpi=110)
    publish(docs / "benchmarks.md", "solved", f"{table}\n\n![Unsolved problems by suite]({IMAGE})")
