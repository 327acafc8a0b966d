"""`intervals`: confidence intervals from the profile of the objective."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from jaxtr._api.options import check
from jaxtr._api.plan import Plan
from jaxtr._api.result import Result
from jaxtr._api.solve import run
from jaxtr._calls.reading import read
from jaxtr._calls.sparsity import with_structure
from jaxtr._driver.state import Outcome
from jaxtr._inputs.layout import Layout
from jaxtr._inputs.leaves import is_traced
from jaxtr._linalg.factor import on_diagonal
from jaxtr._records.roles import Role
from jaxtr._uncertainty import profile
from jaxtr._uncertainty.formulas import noise_variance

ONE_SIGMA = math.erf(0.5**0.5)


def intervals(
    fun: Callable[..., Any],
    result: Result,
    args: Any = (),
    *,
    level: float = ONE_SIGMA,
    **options: Any,
) -> tuple[Any, Any]:
    """Profile confidence intervals, for errors that are not symmetric.

    Each variable is moved, with the others refitted, until the objective has risen as far as
    `level` allows: by the likelihood ratio, as MINOS does, or by the F-test if the noise was
    estimated from the residuals, as lmfit does. The refits are one batch.

    Args:
        fun: The objective, or the residuals, that `result` came from.
        result: The result of a single solve that was made with `errors`.
        args: A tuple of further arguments.
        level: The probability to cover. The default is that of one standard deviation, 68.3%.
        **options: The `bounds`, `eq`, `ineq` and other options of that solve.

    Returns:
        The lower and the upper ends, each like `result.stderr`. An end that the data do not limit
        is the bound, or infinite. One that could not be found is NaN.

    Example:
        >>> import jax.numpy as jnp, jaxtr
        >>> def poisson(rate):
        ...     return rate - 3 * jnp.log(rate)
        >>> result = jaxtr.minimize(poisson, 1.0, errors=True)
        >>> [round(float(end), 2) for end in jaxtr.intervals(poisson, result)]
        [1.58, 5.08]
    """
    if np.ndim(getattr(result, "status", 0)):
        raise ValueError(f"result is a batch of {len(result)}. Pick one of them.")
    return ends(fun, result, args, quantile(result, level), options)


def quantile(result: Result, level: float) -> np.ndarray:
    """The half-width of an interval at `level`, in standard errors.

    It is a quantile of Student's t if the noise was estimated, and of the normal law otherwise.
    """
    if not isinstance(result, Result) or result.covariance is None:
        raise ValueError("result must be that of a solve with errors=True.")
    if is_traced(result):
        raise TypeError("Intervals cannot be found under jit, vmap or grad. Return the fit first.")
    if not 0 < level < 1:
        raise ValueError(f"level must be a probability between 0 and 1, such as 0.95, not {level}.")
    if result._dof is None or result._absolute:
        return np.full(np.shape(result.status), scipy.special.ndtri((1 + level) / 2))
    dof = np.asarray(result._dof)
    return np.where(dof > 0, scipy.special.stdtrit(np.maximum(dof, 1), (1 + level) / 2), np.inf)


def ends(fun: Callable, result: Result, args: Any, width: Any, options: dict) -> tuple[Any, Any]:
    """`intervals` of one result, which may be traced. `width` is its `quantile`."""
    if result._loss not in (None, "linear"):
        raise ValueError(
            f"loss={result._loss!r} is no likelihood, so its profile gives no interval. Use stderr."
        )
    options = options | {"loss": result._loss, "errors": False, "fixed": None}
    options["bounds"] = (None, None) if options.get("bounds") is None else options["bounds"]
    reading = with_structure(read(*check(fun, result.x, args, **options)))
    dof = None if result._absolute else result._dof
    errors = result.covariance, jax.tree.leaves(result.stderr)
    found = run(_ends, reading, errors, result._roles, result.success, dof, width)
    lower, upper = (reading.trees["x"].filled(side, others=False) for side in found)
    return lower, upper


def _ends(
    plan: Plan, errors: tuple, roles: Array, success: Array, dof: Array | None, width: Array
) -> list:
    """The lower and upper ends, as lists of arrays. `errors` is `(covariance, stderr)`."""
    operands, x = plan.in_found_units(), plan.operands.start
    assert operands.bounds is not None
    lower, upper = (jnp.where(roles == Role.FIXED.value, x, side) for side in operands.bounds)
    problem = plan.program.problem(operands._replace(bounds=(lower, upper)))
    unit, root = problem.units.x * jnp.ones_like(x), problem.units.root

    def refit(start: Array, bounds: tuple[Array, Array]) -> Outcome:
        box = bounds[0] * unit, bounds[1] * unit
        return plan.solution(operands._replace(start=start * unit, bounds=box))

    variance = 1 / root / root if dof is None else noise_variance(2 * problem.value(x / unit), dof)
    # The covariance may have overflowed, where the standard errors have not.
    covariance, deviations = errors[0] / unit / unit[:, None], Layout(errors[1]).flatten(errors[1])
    covariance = jnp.where(on_diagonal(x.size), (deviations / unit) ** 2, covariance)
    rise = jnp.where(success, width**2 / 2 * variance, 0)
    found = profile.ends(refit, problem, (width**2 * covariance).astype(x.dtype), rise) * unit
    return [plan.layout.unflatten(side, False) for side in jnp.where(success, found, jnp.nan)]
