"""Optimal control, against Ipopt and Fatrop: `python -m benchmarks.control`.

A cart-pole is swung up, and then held upright by a controller that solves again at each of 30
ticks. Every solver has the tolerance 1e-7, and its answer counts if it reports success at the least
value that any of them found. Ipopt is timed with the settings that suit each problem best.
"""

import ctypes
import itertools
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import jaxtr
from benchmarks import casadi_peers, report, structured, timing
from benchmarks.casadi_peers import Answer
from benchmarks.structured import UPRIGHT, Constrained, Tracking
from benchmarks.summary import Ratios

GTOL, TICKS, ROUNDS = 1e-7, 30, 12
STAGES = (25, 100, 1000)
# The force meets its limit in both.
TASKS = {
    "catch": Tracking(np.array([0.0, np.pi - 0.4, 0.0, 0.0])),
    "swing": Tracking(np.zeros(4)),
}


def solve(problem: Constrained, x0: Array, *args: Any, **options: Any) -> jaxtr.Result:
    """With the default method."""
    fun, _, bounds, eq, _ = problem
    return jaxtr.minimize(fun, x0, args, bounds=bounds, eq=eq, gtol=GTOL, **options)


def _answer(result: jaxtr.Result) -> Answer:
    return Answer(result.fun, result.nit, result.success)


def control_loop(task: Tracking, noises: np.ndarray, warm: bool = True) -> Callable[[], Answer]:
    """Solve the first state's problem, and return a call that runs the ticks after it."""
    problem = task.problem()

    def tick(last: jaxtr.Result, noise: Array) -> tuple[jaxtr.Result, Answer]:
        state = structured.advance(last.x[0], task.step) + noise
        shifted = jnp.concatenate([last.x[1:], last.x[-1:]])
        result = solve(problem, shifted, state, warm_start=last if warm else None)
        return result, _answer(result)

    loop = jax.jit(lambda first, noises: lax.scan(tick, first, noises)[1])
    return partial(loop, solve(problem, problem.x0, task.start), noises)


def _compare(name: str, builders: dict[str, Callable[[], Callable]]) -> tuple[list[list], float]:
    """Rows for jaxtr, the best Ipopt and the rest; and jaxtr's speed over that Ipopt's."""
    timings, answers, runs = {}, {}, {}
    for solver, build in builders.items():
        building, runs[solver] = timing.clock(build)
        first_call, answers[solver] = timing.clock(runs[solver])
        timings[solver] = timing.Timing(building + first_call, np.inf, 0)
    # They take turns, so that a slow spell of the machine falls on all alike.
    for _, (solver, run) in itertools.product(range(ROUNDS), runs.items()):
        best = min(timings[solver].best, timing.clock(run)[0])
        timings[solver] = timings[solver]._replace(best=best)
    least = np.min([answer.value for answer in answers.values() if np.all(answer.success)], axis=0)
    for solver, answer in answers.items():
        solved = answer.success & (answer.value <= least + 1e-5 * np.maximum(least, 1))
        timings[solver] = timings[solver]._replace(solved=float(np.mean(solved)))
    ipopts = [solver for solver in timings if solver.startswith("Ipopt")]
    ipopt = min(ipopts, key=lambda solver: (not timings[solver].counts, timings[solver].best))
    rows = [
        [name, solver, float(np.median(answers[solver].steps)), str(time), time.first_call]
        for solver, time in timings.items()
        if solver == ipopt or solver not in ipopts
    ]
    return rows, timing.speedup(timings["jaxtr"], [timings[ipopt]])


def _tables(measure: str, comparisons: dict[str, dict[str, Callable]]) -> list[str | Ratios]:
    found = [_compare(name, comparisons[name]) for name in timing.progress(comparisons)]
    header = ["problem", "solver", "steps", "time, ms", "first call, s"]
    return [
        Ratios(
            "structure",
            measure,
            "Ipopt",
            {name: ratio for name, (_, ratio) in zip(comparisons, found, strict=True)},
        ),
        report.markdown_table(header, [row for rows, _ in found for row in rows]),
    ]


def _swing_ups(stages: int) -> dict[str, Callable]:
    problem = structured.swing_up(stages)
    ours = partial(jax.jit(lambda x0: _answer(solve(problem, x0))), problem.x0)
    return {"jaxtr": lambda: ours} | {
        name: partial(casadi_peers.swing_up, name, np.asarray(problem.x0), GTOL)
        for name in ("Ipopt", "Ipopt, adaptive", "Fatrop")
    }


def _loops(task: Tracking, seed: int) -> dict[str, Callable]:
    noises = task.noise * np.random.default_rng(seed).normal(size=(TICKS, 4))
    return {
        "jaxtr": partial(control_loop, task, noises),
        "jaxtr, no `warm_start`": partial(control_loop, task, noises, warm=False),
    } | {
        name: partial(casadi_peers.control_loop, name, task, noises, GTOL)
        for name in casadi_peers.SETTINGS
    }


def _cost(stages: int) -> list[float]:
    """The steps, the milliseconds of each, and the MiB that the process gains while it solves."""
    jax.config.update("jax_enable_x64", True)
    problem = structured.swing_up(stages)
    compiled = jax.jit(partial(solve, problem)).lower(problem.x0).compile()
    # The compiler has freed memory that the solve would reuse, and has set the peak.
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5", encoding="ascii")
    before = _peak()
    result = jax.block_until_ready(compiled(problem.x0))
    if not result.success:
        raise SystemExit(f"The swing-up of {stages} stages was not solved:\n{result}")
    gained, seconds = (
        _peak() - before,
        timing.measure(partial(compiled, problem.x0), lambda _: 1.0).best,
    )
    return [float(result.nit), 1e3 * seconds / int(result.nit), gained]


def _peak() -> float:
    status = Path("/proc/self/status").read_text(encoding="ascii")
    return int(status.partition("VmHWM:")[2].split()[0]) / 2**10


def _growth() -> list[str | Ratios]:
    small, large = (timing.in_new_process(1, _cost, stages) for stages in (1000, 10_000))
    rows = [["1,000", *small], ["10,000", *large]]
    header = ["stages", "steps", "ms per step", "memory, MiB"]
    growth = {"time per step": large[1] / small[1], "memory": large[2] / small[2]}
    ratios = [
        Ratios("growth", f"A swing-up of 10,000 stages: {name}", "", {name: ratio})
        for name, ratio in growth.items()
    ]
    return [*ratios, report.markdown_table(header, rows)]


def _derivative() -> str:
    problem = structured.swing_up(1000)

    def trajectory(place: Array) -> Array:
        return solve(problem, problem.x0, jnp.asarray(UPRIGHT).at[0].set(place)).x

    alone, both = jax.jit(trajectory), jax.jit(lambda place: jax.jvp(trajectory, (place,), (1.0,)))
    backward = jax.jit(jax.grad(lambda place: jnp.sum(trajectory(place) ** 2)))
    solving, forward, reverse = (
        1e3 * timing.measure(partial(run, 1.0), lambda _: 1.0).best
        for run in (alone, both, backward)
    )
    differences = (alone(1 + 1e-4) - alone(1 - 1e-4)) / 2e-4
    error = jnp.max(jnp.abs(both(1.0)[1] - differences)) / jnp.max(jnp.abs(differences))
    return (
        f"At 1,000 stages the solve takes {solving:.0f} ms. With the trajectory's derivative in "
        f"the cart's final place it takes {forward:.0f} ms, or {reverse:.0f} ms in reverse mode. "
        f"The derivative is within {error:.0e} of central differences, relative to its size."
    )


def main() -> None:
    """Print the tables."""
    options = timing.start(
        __doc__, ("swing-up", "loop", "growth", "derivative"), MALLOC_ARENA_MAX="1"
    )
    sections = []
    if "swing-up" in options.only:
        sections += _tables(
            "A cart-pole's swing-up",
            {f"{stages:,} stages": _swing_ups(stages) for stages in STAGES},
        )
    if "loop" in options.only:
        sections += _tables(
            "Its controller, started warm",
            {name: _loops(task, options.seed) for name, task in TASKS.items()},
        )
    if "growth" in options.only:
        sections += _growth()
    if "derivative" in options.only:
        sections.append(_derivative())
    timing.finish(options, "control", *sections, report.environment("qdldl", "casadi"))


if __name__ == "__main__":
    main()
