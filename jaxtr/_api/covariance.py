"""`covariance`: the errors of a least-squares fit that was made without `errors=True`."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtr._api.fields import Fields
from jaxtr._api.messages import has_eq_or_ineq
from jaxtr._api.options import check
from jaxtr._api.plan import Plan
from jaxtr._api.solve import run
from jaxtr._backends.batching import through_backend
from jaxtr._calls.reading import read
from jaxtr._inputs.layout import Layout
from jaxtr._problem.derivatives import count_residuals
from jaxtr._records.iteration import Point
from jaxtr._records.roles import Role
from jaxtr._uncertainty.estimate import Answer, Estimate, Estimator


def covariance(
    residuals: Callable[..., Any], x: Any, args: Any = (), *, has_aux: bool = False
) -> Array:
    """Estimate the covariance of a least-squares fit afterwards, as `errors=True` would have.

    That is `s² (JᵀJ)⁻¹`, where `J` is the Jacobian of the `m` residuals in the `n` variables, and
    `s² = Σ r² / (m − n)`.

    Args:
        residuals: As for `least_squares`.
        x: The `Result` of the fit, which records its loss and what was fixed or on a bound. Or the
            fitted variables alone, which are then all taken as free, under the linear loss.
        args: A tuple of further arguments.
        has_aux: Whether `residuals` returns `(residuals, aux)`.

    Returns:
        A matrix like `Result.covariance`. Given the variables alone, every entry is infinite if the
        data do not determine them all.

    Raises:
        ValueError: If variables alone are given, and there are no more residuals than those.

    Example:
        >>> import jax.numpy as jnp, jaxtr
        >>> jaxtr.covariance(lambda mean: jnp.array([1.0, 3.0]) - mean, 2.0).round(4).tolist()
        [[1.0]]
    """
    if not isinstance(result := x, Fields):
        return run(_at_point, read(*check(residuals, x, args, has_aux=has_aux, loss="linear")))
    if np.ndim(result.status):
        raise ValueError(
            f"x is a batch of {len(result)} results. Give errors=True to the fit, pick one of "
            "them, or map this with jax.vmap."
        )
    if has_eq_or_ineq(result):
        raise ValueError("x was fitted under eq or ineq. Give errors=True to that fit instead.")
    reading = read(*check(residuals, result.x, args, has_aux=has_aux, loss="linear"))
    fit = result._loss or "linear", result._f_scale, result._roles
    return run(_after_fit, reading, list(map(jax.tree.leaves, result.multipliers[2:])), *fit)


def _estimate(plan: Plan, free: Array, loss: str, f_scale: Array | None) -> Estimate:
    """The errors at the plan's start, which is the fitted point, in the `free` variables."""
    operands = plan.in_found_units()
    x, zero = operands.start / operands.units.x, jnp.zeros((), operands.start.dtype)
    answer = Answer(operands, Point(x, zero, x, zero), free, f_scale, jnp.array(True))
    return Estimator(plan.program, loss, False, partial(through_backend, plan.options))(answer)


def _after_fit(
    plan: Plan, bound_multipliers: list, loss: str, f_scale: Array | None, roles: Array | None
) -> Array:
    """The covariance for a `Result`, whose fixed variables and active bounds are left out."""
    # An old checkpoint has no roles, and shows a bound only by its multiplier.
    lower, upper = (Layout(side).flatten(side) for side in bound_multipliers)
    free = (lower == 0) & (upper == 0)
    if roles is not None:
        free &= (roles != Role.FIXED.value) & (roles != Role.ON_BOUND.value)
    return _estimate(plan, free, loss, f_scale).covariance


def _at_point(plan: Plan) -> Array:
    """The covariance for variables alone: all are free, and the loss is linear."""
    problem = plan.program.problem(plan.operands)
    if (count := count_residuals(problem)) <= problem.size:
        raise ValueError(
            f"residuals: {count} of them leave nothing from which to estimate the noise of a fit "
            f"in {problem.size} variables. There must be more residuals than variables."
        )
    estimate = _estimate(plan, jnp.ones(problem.size, bool), "linear", None)
    return jnp.where(jnp.any(estimate.undetermined), jnp.inf, estimate.covariance)
