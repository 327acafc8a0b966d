"""Few parameters, and a costly or noisy objective: `python -m benchmarks.costly`.

Every solver has its default options, but that Optimistix, which has no default tolerances, is given
those of the ODE solver. Times are warm, and are summed over the draws.
"""

from collections.abc import Callable
from functools import partial

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import scipy.optimize
from jax import Array

import jaxtr
from benchmarks import report, timing
from benchmarks.summary import Ratios

PROCESS_DRAWS, ODE_DRAWS = 5, 20
RTOL, ATOL = 1e-3, 1e-6
# The data are made, and the answers judged, with tolerances that are this much tighter.
EXACT = 1e6
TIMES = np.linspace(0, 10, 40)
# The four rates of the Lotka–Volterra equations, and the two populations at the start.
TRUTH = np.array([1.5, 1.0, 3.0, 1.0, 1.0, 1.0])

Solver = Callable[[Array, tuple], tuple[Array, Array, Array]]
"""Returns the last point, whether it succeeded and its number of steps."""


def likelihood(logs: Array, inputs: Array, targets: Array) -> Array:
    """A Gaussian process's negative log likelihood, by two lengths, a height and the noise."""
    scaled, (height, noise) = inputs / jnp.exp(logs[:2]), jnp.exp(logs[2:])
    distances = jnp.sum((scaled[:, None] - scaled) ** 2, axis=-1)
    factor = jnp.linalg.cholesky(height * jnp.exp(-distances / 2) + noise * jnp.eye(len(inputs)))
    whitened = jax.scipy.linalg.solve_triangular(factor, targets, lower=True)
    return whitened @ whitened / 2 + jnp.sum(jnp.log(jnp.diag(factor)))


def _process_draw(seed: int) -> tuple[Array, tuple]:
    random = np.random.default_rng(seed)
    inputs = random.uniform(-3, 3, (200, 2))
    targets = np.sin(2 * inputs[:, 0]) * np.cos(inputs[:, 1]) + random.normal(0, 0.1, 200)
    return jnp.zeros(4), (jnp.asarray(inputs), jnp.asarray(targets))


def _predation(t: Array, y: Array, rates: Array) -> Array:
    return y * jnp.stack([rates[0] - rates[1] * y[1], rates[3] * y[0] - rates[2]])


def misfit(
    adjoint: diffrax.AbstractAdjoint, x: Array, observed: Array, tighten: float = 1.0
) -> Array:
    """How far the populations that `x` predicts are from those observed."""
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(_predation),
        diffrax.Tsit5(),
        *(TIMES[0], TIMES[-1], 0.1, x[4:], x[:4]),
        saveat=diffrax.SaveAt(ts=TIMES),
        stepsize_controller=diffrax.PIDController(RTOL / tighten, ATOL / tighten),
        adjoint=adjoint,
        throw=False,
    )
    return solution.ys - observed


def _ode_draw(seed: int) -> tuple[Array, tuple]:
    random, clean = np.random.default_rng(seed), misfit(diffrax.ForwardMode(), TRUTH, 0.0, EXACT)
    start = TRUTH * random.uniform(0.9, 1.1, TRUTH.shape)
    return jnp.asarray(start), (clean + random.normal(0, 0.1, clean.shape),)


def _ours(solve: Callable[..., jaxtr.Result], fun: Callable[..., Array]) -> Solver:
    def run(x0: Array, args: tuple) -> tuple:
        result = solve(fun, x0, args)
        return result.x, result.success, result.nit

    return jax.jit(run)


def _scipy(fun: Callable[..., Array]) -> Solver:
    both = jax.jit(jax.value_and_grad(fun))

    def run(x0: Array, args: tuple) -> tuple:
        result = scipy.optimize.minimize(
            lambda x: tuple(map(np.asarray, both(x, *args))), x0, jac=True, method="L-BFGS-B"
        )
        return result.x, result.success, result.nit

    return run


def _optimistix(fun: Callable[..., Array], jac: str) -> Solver:
    def run(x0: Array, args: tuple) -> tuple:
        method, options = optimistix.LevenbergMarquardt(RTOL, ATOL), {"jac": jac}
        fit = optimistix.least_squares(
            lambda x, data: fun(x, *data), method, x0, args, options=options, throw=False
        )
        return fit.value, fit.result == optimistix.RESULTS.successful, fit.stats["num_steps"]

    return jax.jit(run)


def _rows(name: str, value: Callable, draws: list[tuple], solvers: dict[str, Solver]) -> list[list]:
    """Time the solvers, and compare each one's values with the least that any found."""
    value, rows, reached = jax.jit(value), [], []
    for label, solve in solvers.items():
        times = [timing.measure(partial(solve, *draw), lambda _: 1.0) for draw in draws]
        points, successes, steps = zip(*(solve(*draw) for draw in draws), strict=True)
        reached.append([value(x, *args) for x, (_, args) in zip(points, draws, strict=True)])
        solved, warm = f"{sum(map(int, successes))} of {len(draws)}", sum(t.best for t in times)
        rows.append([name, label, solved, int(max(steps)), 1e3 * warm, times[0].first_call])
    least = np.min(reached, axis=0)
    gaps = np.mean((np.array(reached) - least) / np.abs(least), axis=1)
    return [[*row, float(gap)] for row, gap in zip(rows, gaps, strict=True)]


def _process(seed: int) -> list[list]:
    draws = [_process_draw(seed + offset) for offset in range(PROCESS_DRAWS)]
    solvers = {"jaxtr": _ours(jaxtr.minimize, likelihood), "SciPy L-BFGS-B": _scipy(likelihood)}
    return _rows("Gaussian process", likelihood, draws, solvers)


def _ode(name: str, adjoint: diffrax.AbstractAdjoint, jac: str, seed: int) -> list[list]:
    fun, draws = partial(misfit, adjoint), [_ode_draw(seed + k) for k in range(ODE_DRAWS)]
    solvers = {"jaxtr": _ours(jaxtr.least_squares, fun), "Optimistix LM": _optimistix(fun, jac)}
    return _rows(name, lambda *inputs: jnp.sum(fun(*inputs, EXACT) ** 2), draws, solvers)


WORKLOADS: dict[str, Callable[[int], list[list]]] = {
    "process": _process,
    "forward": partial(_ode, "ODE, `ForwardMode`", diffrax.ForwardMode(), "fwd"),
    "adjoint": partial(_ode, "ODE, default adjoint", diffrax.RecursiveCheckpointAdjoint(), "bwd"),
}


def main() -> None:
    """Print each solver's successes, steps and times."""
    options = timing.start(__doc__, WORKLOADS)
    rows = [row for name in timing.progress(options.only) for row in WORKLOADS[name](options.seed)]
    header = ["workload", "solver", "succeed", "most steps", "time, ms", "first call, s", "gap"]
    environment = report.environment("diffrax", "optimistix", "scipy")
    time, pairs = header.index("time, ms"), zip(rows[::2], rows[1::2], strict=True)
    ratios = [
        Ratios("models", ours[0], peer[1], {ours[0]: peer[time] / ours[time]})
        for ours, peer in pairs
    ]
    timing.finish(options, "costly", *ratios, report.markdown_table(header, rows), environment)


if __name__ == "__main__":
    main()
