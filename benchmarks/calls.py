"""What a warm call costs, beside the same call under `jit`: `python -m benchmarks.calls`.

Outside `jit`, each call traces its functions again and looks its program up. A second table sets
`as_scipy` beside SciPy's BFGS, both with their defaults, on `scipy.optimize.rosen`.
"""

import itertools
import statistics
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax import Array

import jaxtr
from benchmarks import report, timing
from benchmarks.workloads import PEAK_TIMES, peak_residuals
from jaxtr.problems import rosenbrock

CALLS = 200
OBSERVED = 2 * np.exp(-0.5 * (PEAK_TIMES - 0.3) ** 2) + 0.05 * np.sin(7 * PEAK_TIMES)
GUESS = np.array([1.0, 0.0, 1.0, 0.0])
STARTS = np.linspace(-2, 2, 32).reshape(16, 2)


def _valley(a: float) -> Callable[[Array], Array]:
    return lambda x: (a - x[0]) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2


def _network(a: float) -> jaxtr.Result:
    def loss(weights: dict[str, Array]) -> Array:
        hidden = jax.nn.softplus(PEAK_TIMES[:, None] * weights["in"] + weights["bias"])
        return jnp.mean((hidden @ weights["out"] - a * OBSERVED) ** 2)

    start = {"in": STARTS[0], "bias": STARTS[5], "out": STARTS[9]}
    return jaxtr.minimize(loss, start, max_steps=20)


def _design(a: float) -> jaxtr.Result:
    return jaxtr.minimize(
        lambda x: x[0] * x[3] * jnp.sum(x[:3]) + x[2],
        np.array([1.0, 5.0, 5.0, 1.0]),
        bounds=(1.0, 5.0),
        eq=lambda x: x @ x - 40,
        ineq=lambda x: jnp.prod(x) - 25 * a,
    )


def _misfit(a: float) -> Callable[[Array], Array]:
    return lambda x: peak_residuals(x, a * OBSERVED)


# Each is a function of a number that changes from call to call.
WORKLOADS: dict[str, Callable[[float], Any]] = {
    "rosenbrock10": lambda a: jaxtr.minimize(rosenbrock, a * np.full(10, -1.0)),
    "closure": lambda a: jaxtr.minimize(_valley(a), STARTS[0]),
    "network": _network,
    "constrained": _design,
    "least_squares": lambda a: jaxtr.least_squares(_misfit(a), GUESS),
    "covariance": lambda a: jaxtr.covariance(_misfit(a), GUESS),
    "multistart": lambda a: jaxtr.multistart(_valley(a), STARTS),
}


def _milliseconds(call: Callable[[float], Any]) -> float:
    numbers = (1 + step / 1000 for step in itertools.count())
    times = [timing.clock(lambda: call(next(numbers)))[0] for _ in range(2 + CALLS)]
    # The first two may compile.
    return 1e3 * statistics.median(times[2:])


def _through_scipy(jac: Callable | None, x0: list[float]) -> list[float]:
    """The times of `as_scipy` and of BFGS, and their ratio."""
    solve = partial(scipy.optimize.minimize, scipy.optimize.rosen, x0, jac=jac)
    ours, bfgs = (
        _milliseconds(lambda _, method=method: solve(method=method).x)
        for method in (jaxtr.as_scipy(), "BFGS")
    )
    return [ours, bfgs, ours / bfgs]


def main() -> None:
    """Print the median time of each call, in both ways."""
    options, rows = timing.start(__doc__, WORKLOADS, seeded=False), []
    for name in timing.progress(options.only):
        plain, jitted = map(_milliseconds, (WORKLOADS[name], jax.jit(WORKLOADS[name])))
        rows.append([name, plain, jitted, plain - jitted])
    table = report.markdown_table(["time, ms", "plain call", "under `jit`", "difference"], rows)
    rows = [
        [f"{len(x0)} variables, {label}", *_through_scipy(jac, x0)]
        for label, jac in (("with `jac`", scipy.optimize.rosen_der), ("no `jac`", None))
        for x0 in ([-1.2, 1.0], [0.0] * 10)
    ]
    adapter = report.markdown_table(["time, ms", "`as_scipy`", "SciPy's BFGS", "ratio"], rows)
    timing.finish(options, "calls", table, adapter, report.environment("scipy"))


if __name__ == "__main__":
    main()
