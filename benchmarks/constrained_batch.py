"""A thousand constrained problems, against SLSQP: `python -m benchmarks.constrained_batch`.

Each is Hock–Schittkowski 71 with its right-hand sides, 40 and 25, moved by up to a tenth. An
answer is solved if it violates nothing by more than 1e-6 and the best multipliers leave
residuals of at most 1e-5 max(1, max|∇f|).
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax import Array

import jaxtr
from benchmarks import report, timing
from benchmarks.summary import Ratios
from jaxtr.problems import HS71

MEMBERS = 1000
LARGEST_SHIFTS = np.array([4.0, 2.5])
FEASIBILITY = 1e-6
OPTIMALITY = 1e-5
# SLSQP has no gradient test. This is the loosest power of ten that solves 95% of the batch.
SLSQP_TOLERANCE = 1e-6


def _objective(x: Array, shift: Array) -> Array:
    return HS71.fun(x)


def _equality(x: Array, shift: Array) -> Array:
    assert HS71.eq
    return HS71.eq(x) - shift[0]


def _inequality(x: Array, shift: Array) -> Array:
    assert HS71.ineq
    return HS71.ineq(x) - shift[1]


def _solve(shift: Array) -> Array:
    return jaxtr.minimize(
        _objective,
        HS71.x0,
        (shift,),
        bounds=HS71.bounds,
        eq=_equality,
        ineq=_inequality,
        gtol=FEASIBILITY,
    ).x


def _slsqp_loop() -> Callable[[np.ndarray], np.ndarray]:
    def for_scipy(function: Callable[..., Array]) -> Callable[..., np.ndarray]:
        compiled = jax.jit(function)
        return lambda x, shift: np.asarray(compiled(x, shift))

    objective, gradient = for_scipy(_objective), for_scipy(jax.grad(_objective))
    constraints = [
        {"type": kind, "fun": for_scipy(function), "jac": for_scipy(jax.jacobian(function))}
        for kind, function in [("eq", _equality), ("ineq", _inequality)]
    ]

    def solve(shift: np.ndarray) -> np.ndarray:
        return scipy.optimize.minimize(
            objective,
            HS71.x0,
            (shift,),
            "SLSQP",
            gradient,
            bounds=[HS71.bounds] * len(HS71.x0),
            constraints=[{**constraint, "args": (shift,)} for constraint in constraints],
            tol=SLSQP_TOLERANCE,
        ).x

    return lambda shifts: np.array([solve(shift) for shift in shifts])


def _slacks(x: Array, shift: Array) -> Array:
    """Write every constraint as an inequality, the equality as two."""
    assert HS71.bounds
    lower, upper = HS71.bounds
    equality = _equality(x, shift)
    return jnp.hstack([equality, -equality, _inequality(x, shift), x - lower, upper - x])


def _is_solved(gradient: np.ndarray, slacks: np.ndarray, jacobian: np.ndarray) -> bool:
    if not np.all(slacks >= -FEASIBILITY):
        return False
    # The rows are stationarity, then complementarity.
    system = np.vstack([jacobian.T, np.diag(slacks)])
    target = np.concatenate([gradient, np.zeros_like(slacks)])
    multipliers, _ = scipy.optimize.nnls(system, target)
    residual = np.abs(system @ multipliers - target).max()
    return bool(residual <= OPTIMALITY * max(1, np.abs(gradient).max()))


def _share_solved(shifts: np.ndarray, answers: Array) -> float:
    functions = jax.grad(_objective), _slacks, jax.jacobian(_slacks)
    columns = (np.asarray(jax.jit(jax.vmap(function))(answers, shifts)) for function in functions)
    return float(np.mean(list(map(_is_solved, *columns))))


def main() -> None:
    """Print the times and their ratio."""
    options = timing.start(__doc__)
    shifts = LARGEST_SHIFTS * np.random.default_rng(options.seed).uniform(-1, 1, (MEMBERS, 2))
    check = partial(_share_solved, shifts)
    ours = timing.measure(partial(jax.jit(jax.vmap(_solve)), shifts), check)
    peer = timing.measure(partial(_slsqp_loop(), shifts), check)
    ratio = Ratios(
        "batches", "A constrained batch", "a loop of SLSQP", {"HS71": timing.speedup(ours, [peer])}
    )
    times = timing.tables({"HS71": {"jaxtr, `vmap`": ours, "SciPy SLSQP, a loop": peer}})
    timing.finish(options, "constrained_batch", ratio, times, report.environment("scipy"))


if __name__ == "__main__":
    main()
