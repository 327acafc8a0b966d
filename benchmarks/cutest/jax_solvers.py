"""Solvers that run as one compiled program: jaxtr, and the peers of `benchmarks.peers`."""

import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jaxtr
from benchmarks import peers
from benchmarks.cutest.derivatives import Compiled
from benchmarks.cutest.problems import Problem
from benchmarks.cutest.runs import Outcome

MAX_STEPS = 20_000
CONSTRAINED_MAX_STEPS = 3_000
CONSTRAINED_GTOL = 1e-7

Answer = tuple[np.ndarray, Outcome]


def solve_to_tolerance(method: Any, problem: Problem, start: np.ndarray, runs: int = 1) -> Answer:
    """Run a method of jaxtr's with the tolerance and the budget that the peers have."""
    gtol = CONSTRAINED_GTOL if problem.constrained else peers.GTOL
    max_steps = CONSTRAINED_MAX_STEPS if problem.constrained else MAX_STEPS
    return _minimize(problem, start, runs, method=method, gtol=gtol, max_steps=max_steps)


def solve_by_default(dtype: type, problem: Problem, start: np.ndarray) -> Answer:
    """Run `minimize` with no options, in JAX's mode for this dtype."""
    with jax.enable_x64(dtype is np.float64):
        return _minimize(problem, start.astype(dtype))


def solve_peer(name: str, problem: Problem, start: np.ndarray) -> Answer:
    def solve(x0: jax.Array) -> tuple[jax.Array, ...]:
        x, success, *counts = peers.COUNTING[name](problem.fun, x0, max_steps=MAX_STEPS)
        return x, success, success, *counts

    return _timed(solve, start, lambda success: "CONVERGED" if success else "NOT_CONVERGED")


def _minimize(problem: Problem, start: np.ndarray, runs: int = 1, **options: Any) -> Answer:
    def solve(x0: jax.Array) -> tuple[jax.Array, ...]:
        result = jaxtr.minimize(
            problem.fun, x0, bounds=problem.bounds, eq=problem.eq, ineq=problem.ineq, **options
        )
        counts = result.nit, result.nfev, result.njev, result.nhev
        return result.x, result.status, result.success, *counts

    return _timed(solve, start, lambda status: jaxtr.Status(status).name, runs)


def _timed(
    solve: Callable[[jax.Array], tuple[Any, ...]],
    start: np.ndarray,
    describe: Callable[[int], str],
    runs: int = 1,
) -> Answer:
    """Compile `solve` and take its best time, from up to `runs` runs within a second.

    It returns `x` and then the fields of an `Outcome`.
    """
    compiled = Compiled(solve, start)
    times: list[float] = []
    while len(times) < runs and sum(times) < 1:
        started = time.process_time()
        x, status, success, *counts = compiled(start)
        times.append(time.process_time() - started)
    return x, Outcome(
        describe(int(status)),
        bool(success),
        **dict(zip(("steps", "values", "gradients", "products"), map(int, counts), strict=False)),
        seconds=min(times),
        compile_seconds=compiled.compile_seconds,
    )
