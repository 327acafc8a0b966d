"""Turn stored runs into tables and performance profiles."""

import math
from collections.abc import Iterable, Mapping
from pathlib import Path
from statistics import geometric_mean

from matplotlib.figure import Figure

from benchmarks.cutest.catalogue import Entry, best_values
from benchmarks.cutest.runs import Job, Run
from benchmarks.cutest.solvers import ABLATIONS, DEFAULTS, PEERS, SINGLE
from benchmarks.report import cell, environment, markdown_table, publish

# The process clock cannot tell shorter runs apart.
SHORTEST_SECONDS = 1e-5
CLAIMS = ("false successes", "solved, but reported as failed")
MEASURES = {
    "steps": "steps",
    "evaluations": "evaluations",
    "seconds": "time",
    "compile_seconds": "compiling",
}
LABELS = {
    "auto": "jaxtr, with `gtol`",
    "defaults": "jaxtr, no options",
    SINGLE: "jaxtr, no options, float32",
}


def label(solver: str) -> str:
    """A solver's name in a table."""
    return solver if solver in PEERS else f"**{LABELS.get(solver, f'jaxtr {solver}')}**"


class Scoreboard:
    """The runs on one suite from one set of starts, of each solver that has finished it."""

    def __init__(
        self, suite: str, seed: int | None, entries: Iterable[Entry], runs: Mapping[Job, Run]
    ) -> None:
        self.name = suite if seed is None else f"{suite}-perturbed"
        self.seed = seed
        listed = [entry for entry in entries if entry.suite == suite]
        self.problems = [entry.problem for entry in listed]
        self.best = best_values(listed, runs.values())
        self.runs = {
            solver: [runs[Job(problem, solver, seed)] for problem in self.problems]
            for solver in sorted({job.solver for job in runs})
            if listed and all(Job(problem, solver, seed) in runs for problem in self.problems)
        }

    def solved(self, run: Run) -> bool:
        return run.score.solved(self.best.get(run.job.problem))

    def count(self, solver: str) -> int:
        return sum(map(self.solved, self.runs[solver]))

    def ranked(self) -> list[str]:
        """The methods and peers in float64, with the one that solved most first."""
        rivals = (solver for solver in self.runs if solver not in (SINGLE, *ABLATIONS))
        return sorted(rivals, key=self.count, reverse=True)

    def tally(self, solver: str) -> list[int]:
        """How many it solved, claimed without solving, and solved without claiming."""
        claims = [(run.outcome.success, self.solved(run)) for run in self.runs[solver]]
        return [self.count(solver), claims.count((True, False)), claims.count((False, True))]

    def table(self) -> str:
        """Each solver's tally, and its costs over those of one solver, where both solve."""
        if not (ranked := self.ranked()):
            return ""
        baseline = "auto" if "auto" in ranked else ranked[0]
        rows = [
            [label(solver), *self.tally(solver), len(self.ratios(solver, baseline, "steps"))]
            + [_mean(self.ratios(solver, baseline, measure)) for measure in MEASURES]
            for solver in ranked
        ]
        header = [
            "solver",
            f"solved of {len(self.problems)}",
            *CLAIMS,
            "in common",
            *MEASURES.values(),
        ]
        steps, evaluations, seconds, compiling = (
            _mean(filter(math.isfinite, self.costs(baseline, measure))) or 0.0
            for measure in MEASURES
        )
        return (
            f"{markdown_table(header, rows)}\n\nThe last four columns are relative to "
            f"`{baseline}`, which takes {cell(steps)} steps, {cell(evaluations)} evaluations and "
            f"{cell(1e3 * seconds)} ms, after {cell(compiling)} s of compiling."
        )

    def costs(self, solver: str, measure: str) -> list[float]:
        """A field of `Outcome` on each problem: never zero, and infinite where unsolved."""
        floor = SHORTEST_SECONDS if measure.endswith("seconds") else 1
        return [
            max(getattr(run.outcome, measure), floor) if self.solved(run) else math.inf
            for run in self.runs[solver]
        ]

    def ratios(self, solver: str, baseline: str, measure: str) -> list[float]:
        """The solver's cost over the baseline's, on each problem that both solve."""
        pairs = zip(self.costs(solver, measure), self.costs(baseline, measure), strict=True)
        return [cost / base for cost, base in pairs if math.isfinite(cost + base)]

    def ablation(self) -> str:
        """Compare each ablation with its base, and the dense path with SciPy; if that has run."""
        if "dense" not in self.runs:
            return ""
        rows = [
            [name, self.count(name)]
            + [_mean(self.ratios(name, base, measure)) for measure in ("steps", "seconds")]
            for name, (_, base) in ABLATIONS.items()
            if name in self.runs and base in self.runs
        ]
        header = ["variant", f"solved of {len(self.problems)}", "trial steps", "time"]
        text = markdown_table(header, rows)
        peer = "scipy.trust-exact"
        if peer in self.runs and (ratios := self.ratios("dense", peer, "steps")):
            text += (
                f"\n\nOn the {len(ratios)} problems that both solve, the dense path takes "
                f"{geometric_mean(ratios):.2f} times the trial steps of SciPy's `trust-exact`."
            )
        return text

    def failures(self, solvers: Iterable[str]) -> str:
        """List what these solvers left unsolved, or did not claim. Empty if that is nothing."""
        rows = [
            [
                run.job.solver,
                run.job.problem,
                ("FALSE SUCCESS: " * run.outcome.success + "solved: " * self.solved(run))
                + " ".join(run.outcome.status.split())[:90],
                run.outcome.steps,
                f"{run.score.value:.10g}",
                f"{self.best.get(run.job.problem, math.nan):.10g}",
                run.score.optimality,
                run.score.violation,
            ]
            for solver in solvers
            for run in self.runs.get(solver, [])
            if not (self.solved(run) and run.outcome.success)
        ]
        header = ["solver", "problem", "status", "steps", "f", "best_f", "optimality", "violation"]
        return markdown_table(header, rows) if rows else ""

    def publish(self, docs: Path) -> None:
        """Write the tables into `cutest.md`, jaxtr's failures beside it, and the profiles."""
        page = docs.resolve() / "cutest.md"
        if set(self.ranked()) - set(PEERS):
            image = f"images/cutest-{self.name}.png"
            self._draw_profiles(docs / image)
            caption = environment("scipy", "optax", "optimistix", "sif2jax")
            if self.seed is not None:
                caption += f" The starts were drawn with seed {self.seed}."
            picture = f"![Performance profiles: {self.name}]({image})"
            publish(page, self.name, f"{self.table()}\n\n{caption}\n\n{picture}")
            failures = self.failures(solver for solver in self.ranked() if solver not in PEERS)
            publish(page.parent / "results" / "cutest.md", self.name, failures or "None.")
        if self.seed is None and (ablation := self.ablation()):
            publish(page, "ablation", ablation)

    def _draw_profiles(self, path: Path) -> None:
        from jaxtr.plot import performance_profile

        figure = Figure(figsize=(10, 4), layout="constrained")
        rivals = [name for name in self.ranked() if name not in DEFAULTS] or self.ranked()
        titles = {"seconds": "CPU time", "evaluations": "evaluations"}
        for ax, (measure, title) in zip(figure.subplots(1, 2), titles.items(), strict=True):
            performance_profile({name: self.costs(name, measure) for name in rivals}, ax=ax)
            ax.set_title(f"{self.name}: {title}")
        path.parent.mkdir(exist_ok=True)
        figure.savefig(path, dpi=110)


def _mean(values: Iterable[float]) -> float | None:
    listed = list(values)
    # Python 3.11 refuses a zero.
    return (min(listed) and geometric_mean(listed)) if listed else None
