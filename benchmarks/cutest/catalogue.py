"""Which problems make up each suite, and the lowest value known for each."""

import csv
import os
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from tqdm import tqdm

from benchmarks.cutest.problems import SMALL_SIZE, load, modules
from benchmarks.cutest.runs import Run

CSV_VARIABLE = "JAXTR_CUTEST_CSV"
LARGE_SIZE = 10_000
# Too large for any suite, and importing it to learn that takes over a minute.
SKIPPED = {"CLEUVEN7"}


class Entry(NamedTuple):
    suite: str
    problem: str
    best_f: float | None = None


def entries(folder: Path, names: list[str] | None = None) -> list[Entry]:
    """Return these problems, or all: those of the user's list, or else those that sif2jax has."""
    path = os.environ.get(CSV_VARIABLE)
    if names is not None:
        listed = {entry.problem: entry for entry in _read(Path(path))} if path else {}
        return [listed.get(name) or Entry(load(name).suite, name) for name in names]
    if path:
        return _read(Path(path))
    discovered = folder / "cutest-problems.csv"
    if not discovered.exists():
        _write(discovered, _discover())
    return _read(discovered)


def best_values(listed: Iterable[Entry], runs: Iterable[Run]) -> dict[str, float]:
    """Return each problem's listed `best_f`, or else the lowest feasible value of its runs.

    Runs count only once two solvers have tried the problem: alone, any answer is the lowest.
    """
    values, tried = defaultdict(list), defaultdict(set)
    for run in runs:
        tried[run.job.problem].add(run.job.solver)
        if run.score.feasible:
            values[run.job.problem].append(run.score.value)
    lowest = {name: min(found) for name, found in values.items() if len(tried[name]) > 1}
    return lowest | {entry.problem: entry.best_f for entry in listed if entry.best_f is not None}


def _discover() -> list[Entry]:
    found = []
    for name in tqdm(
        sorted(set(modules()) - SKIPPED), desc="Listing problems, once", unit="problem"
    ):
        problem = load(name)
        if problem.x0.size <= (LARGE_SIZE if problem.suite == "large" else SMALL_SIZE):
            found.append(Entry(problem.suite, name))
    return found


def _read(path: Path) -> list[Entry]:
    with path.open(newline="") as file:
        rows = csv.DictReader(file)
        if not {"suite", "problem"} <= set(rows.fieldnames or ()):
            raise ValueError(f"{path} needs the columns suite and problem, and may have best_f.")
        return [
            Entry(row["suite"], row["problem"], float(row["best_f"]) if row.get("best_f") else None)
            for row in rows
        ]


def _write(path: Path, found: list[Entry]) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("w", newline="") as file:
        csv.writer(file).writerows([Entry._fields, *found])
