"""One larger problem at a time, against Optax, Optimistix and SciPy: `python -m benchmarks.single`.

Each figure is the median of three draws. A peer is timed once, not five times, if it fails or
is over three times slower than the fastest so far of its kind (JAX or SciPy).
"""

import statistics
from collections.abc import Callable
from functools import partial

import jax
import numpy as np
import scipy.optimize
from jax import Array

import jaxtr
from benchmarks import peers, report, timing, workloads
from benchmarks.summary import Ratios
from benchmarks.timing import Timing
from benchmarks.workloads import Workload

DRAWS = 3
MAX_STEPS = 20_000
# Beyond this size, dense BFGS takes gigabytes and minutes.
DENSE_LIMIT = 5000
# SciPy's own tests are switched off, since only L-BFGS-B has one on the gradient's largest entry.
SCIPY_OPTIONS = {
    "L-BFGS-B": {"gtol": 0, "ftol": 0, "maxfun": 10 * MAX_STEPS},
    "trust-ncg": {"gtol": 0},
    "Newton-CG": {"xtol": 0},
}


class _Converged(Exception):
    """Carries a point that passes the gradient test out of SciPy's loop."""


def _scipy_solver(method: str, fun: Callable[..., Array], gtol: float) -> Callable[..., np.ndarray]:
    value_and_grad = jax.jit(jax.value_and_grad(fun))

    @jax.jit
    def hessian_times(x: Array, vector: Array, *args: Array) -> Array:
        return jax.jvp(lambda y: jax.grad(fun)(y, *args), (x,), (vector,))[1]

    def evaluate(x: np.ndarray, *args: Array) -> tuple[float, np.ndarray]:
        value, gradient = map(np.asarray, value_and_grad(x, *args))
        if np.abs(gradient).max() <= gtol:
            raise _Converged(x.copy())
        return float(value), gradient

    def solve(x0: Array, args: tuple) -> np.ndarray:
        hessp = None if method == "L-BFGS-B" else lambda *inputs: np.asarray(hessian_times(*inputs))
        options = {"maxiter": MAX_STEPS, **SCIPY_OPTIONS[method]}
        try:
            return scipy.optimize.minimize(
                evaluate, np.array(x0), args, method, jac=True, hessp=hessp, options=options
            ).x
        except _Converged as converged:
            return converged.args[0]

    return solve


def _draws(name: str, seed: int) -> list[dict[str, dict[str, Timing]]]:
    """Time every solver on each draw, by kind. The draws share one compilation."""
    draws = [workloads.SINGLE[name](seed + offset) for offset in range(DRAWS)]
    fun, gtol = draws[0].fun, peers.tolerance(draws[0].x0)
    gradient = jax.jit(jax.grad(fun))
    ours = jax.jit(lambda x0, args: jaxtr.minimize(fun, x0, args, gtol=gtol).x)
    rivals: dict[str, dict[str, Callable]] = {
        "JAX": {
            label: jax.jit(partial(peer, fun, max_steps=MAX_STEPS))
            for label, peer in peers.PEERS.items()
            if label != peers.DENSE_PEER or draws[0].x0.size <= DENSE_LIMIT
        },
        "SciPy": {f"SciPy {method}": _scipy_solver(method, fun, gtol) for method in SCIPY_OPTIONS},
    }

    def time_all(draw: Workload) -> dict[str, dict[str, Timing]]:
        def check(x: Array) -> float:
            return peers.share_solved(gradient(x, *draw.args))

        def runs(solvers: dict[str, Callable]) -> dict[str, Callable]:
            return {label: partial(solve, draw.x0, draw.args) for label, solve in solvers.items()}

        result = {"jaxtr": {"jaxtr": timing.measure(partial(ours, draw.x0, draw.args), check)}}
        return result | {kind: timing.race(runs(rivals[kind]), check) for kind in rivals}

    return [time_all(draw) for draw in draws]


def _typical(draws: list[dict[str, dict[str, Timing]]]) -> dict[str, Timing]:
    """Give each solver its one compiling call, its median time and its share of draws solved."""
    return {
        label: Timing(
            first.first_call,
            statistics.median(draw[kind][label].best for draw in draws),
            statistics.mean(draw[kind][label].solved for draw in draws),
        )
        for kind, results in draws[0].items()
        for label, first in results.items()
    }


def _median_speedup(draws: list[dict[str, dict[str, Timing]]], kind: str) -> float:
    return statistics.median(
        timing.speedup(draw["jaxtr"]["jaxtr"], draw[kind].values()) for draw in draws
    )


def main() -> None:
    """Print the ratios, the times and the first calls."""
    options = timing.start(__doc__, workloads.SINGLE, any_precision=True)
    results = {name: _draws(name, options.seed) for name in timing.progress(options.only)}
    ratios = [
        Ratios(
            "models",
            "Four larger solves",
            f"the fastest {kind} peer",
            {name: _median_speedup(draws, kind) for name, draws in results.items()},
        )
        for kind in ("JAX", "SciPy")
    ]
    times = timing.tables({name: _typical(draws) for name, draws in results.items()})
    environment = report.environment("optax", "optimistix", "scipy")
    timing.finish(options, "single", *ratios, times, environment)


if __name__ == "__main__":
    main()
