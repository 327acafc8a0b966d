"""Large constrained problems, against Ipopt: `python -m benchmarks.large_constrained`.

Sparse ones from CUTEst come first, and then some with dense derivatives. Both solvers have the
tolerance 1e-7 and 500 steps. An answer is solved if it violates nothing by more than 1e-6, and
either its solver's multipliers leave residuals of at most 1e-5 max(1, max|∇f|), or its value is
within 1e-6 of one for which the other's do.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxtr
from benchmarks import ipopt, report, structured, timing
from benchmarks.cutest import problems
from benchmarks.cutest.scoring import Score
from benchmarks.ipopt import Answer
from benchmarks.structured import Constrained
from benchmarks.summary import Ratios

GTOL, MAX_STEPS = 1e-7, 500
SPARSE = (
    "ALJAZZAF DTOC1L DTOC1ND DTOC2 DTOC5 DTOC6 GOULDQP3 HAGER1 HAGER4 HYDROELL LUKVLE1 LUKVLE3 "
    "LUKVLE7 LUKVLE8 LUKVLE13 LUKVLE15 LUKVLI1 LUKVLI5 LUKVLI7 LUKVLI10 LUKVLI13 LUKVLI18 OPTCDEG2 "
    "OPTCTRL3 ORTHREGC ORTHRGDM ORTHRGDS QPBAND READING1 READING2 TRAINF YAO"
)
DENSE: dict[str, Callable[[int], Constrained]] = {
    "ellipsoid": partial(structured.enclosing_ellipsoid, 5000),
    "minimax": partial(structured.minimax_fit, 5000),
    "dense": partial(structured.dense_program, 1000),
}


class Run(NamedTuple):
    """What one solver did on one problem."""

    score: Score
    success: bool
    steps: int
    seconds: float
    first_call: float


def load(name: str, seed: int) -> Constrained:
    """One of `DENSE`, or of CUTEst."""
    if name in DENSE:
        return DENSE[name](seed)
    own = problems.load(name)
    return Constrained(own.fun, jnp.asarray(own.x0), own.bounds, own.eq, own.ineq)


def by_jaxtr(problem: Constrained) -> Callable[[], Answer]:
    """The call of the default method."""
    fun, x0, bounds, eq, ineq = problem

    def solve(x0: jax.Array) -> Answer:
        r = jaxtr.minimize(fun, x0, bounds=bounds, eq=eq, ineq=ineq, gtol=GTOL, max_steps=MAX_STEPS)
        weights = jnp.concatenate(jax.tree.leaves(r.multipliers[:2]))
        lower, upper = (0 * x0 if own is None else own for own in r.multipliers[2:])
        return Answer(r.x, weights, lower, upper, r.nit, r.success)

    return partial(jax.jit(solve), x0)


def score(problem: Constrained, answer: Answer) -> Score:
    """Judge an answer with the problem's own functions."""
    x, weights, on_lower, on_upper = map(np.asarray, answer[:4])
    parts = [part or (lambda x: jnp.zeros(0)) for part in (problem.eq, problem.ineq)]

    @jax.jit
    def evaluate(x: jax.Array) -> tuple:
        _, pull_back = jax.vjp(lambda x: jnp.concatenate([part(x) for part in parts]), x)
        return *jax.value_and_grad(problem.fun)(x), *pull_back(weights), parts[0](x), parts[1](x)

    value, grad, pull, eq, ineq = map(np.asarray, evaluate(x))
    lower, upper = problem.bounds or (-np.inf, np.inf)
    slacks = np.concatenate([ineq, x - lower, upper - x])
    forces = np.concatenate([weights[eq.size :], on_lower, on_upper])
    products = forces * np.where(np.isinf(slacks), 1, slacks)
    # A fixed variable may have any multiplier, and Ipopt reports none.
    stationarity = np.where(lower == upper, 0, grad - pull - on_lower + on_upper)
    residuals = np.concatenate([stationarity, products, np.minimum(forces, 0)])
    violation = np.abs(np.concatenate([eq, np.minimum(slacks, 0)])).max()
    optimality = np.abs(residuals).max() / max(1, np.abs(grad).max())
    return Score(float(value), float(violation), float(optimality), constrained=True)


def _runs(name: str, seed: int) -> list[Run]:
    jax.config.update("jax_enable_x64", True)
    problem, runs = load(name, seed), []
    for build in (by_jaxtr, partial(ipopt.solver, tol=GTOL, max_steps=MAX_STEPS)):
        building, solve = timing.clock(partial(build, problem))
        first_call, answer = timing.clock(solve)
        seconds = timing.clock(solve)[0]
        if seconds < 1:
            seconds = min(seconds, *(timing.clock(solve)[0] for _ in range(2)))
        outcome = score(problem, answer), bool(answer.success), int(answer.steps)
        runs.append(Run(*outcome, seconds, building + first_call))
    return runs


def _tables(measure: str, names: list[str], seed: int) -> list[str | Ratios]:
    rows, ratios, counts, false = [], {}, np.zeros(2, int), np.zeros(2, int)
    for name in timing.progress(names):
        ours, peer = runs = timing.in_new_process(1, _runs, name, seed)
        best = min((run.score.value for run in runs if run.score.solved()), default=None)
        solved = np.array([run.score.solved(best) for run in runs])
        counts, false = counts + solved, false + (~solved & [ours.success, peer.success])
        ratios |= {name: peer.seconds / ours.seconds} if solved.all() else {}
        row: list[object] = [name]
        for run, counted in zip(runs, solved, strict=True):
            value = f"{run.score.value:.7g}" + ("" if counted else ", unsolved")
            row += [value, run.steps, 1e3 * run.seconds, run.first_call]
        rows.append(row)
    columns = ["steps", "time, ms", "first call, s"]
    verdict = (
        f"Of {len(names)}, jaxtr solves {counts[0]} and Ipopt {counts[1]}, with {false[0]} and "
        f"{false[1]} false successes."
    )
    header = ["problem", "jaxtr's value", *columns, "Ipopt's value", *columns]
    speed = [Ratios("structure", measure, "Ipopt, where both solve", ratios)] if ratios else []
    return [*speed, verdict, report.markdown_table(header, rows)]


def main() -> None:
    """Print the tables."""
    options = timing.start(__doc__, [*SPARSE.split(), *DENSE], MALLOC_ARENA_MAX="1")
    sections = []
    for measure, group in {
        "Sparse constrained problems": SPARSE.split(),
        "Dense ones": DENSE,
    }.items():
        if names := [name for name in group if name in options.only]:
            sections += _tables(measure, names, options.seed)
    environment = report.environment("qdldl", "ipyopt", "sif2jax")
    timing.finish(options, "large_constrained", *sections, environment)


if __name__ == "__main__":
    main()
