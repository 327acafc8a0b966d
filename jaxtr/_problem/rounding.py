"""What the dtype can and cannot resolve. Every threshold derives from its epsilon."""

import jax.numpy as jnp
from jax import Array

from jaxtr._linalg.vectors import max_norm, size_or_one
from jaxtr._problem.problem import Problem
from jaxtr._records.iteration import Point, Trial
from jaxtr._xla.reductions import total


def typical_sizes(problem: Problem, x: Array) -> Array:
    """Each variable's size, or that of its start if more, since it may be near zero by chance."""
    return jnp.maximum(jnp.abs(x), size_or_one(problem.start))


def least_sizes(problem: Problem) -> Array:
    """The size to assume for a variable near zero: that of its start, capped by the `floor`."""
    return jnp.minimum(size_or_one(problem.start), problem.floor)


def resolved_sizes(problem: Problem, x: Array) -> Array:
    """The size of each variable, to whose last digit a root is sought.

    A variable near zero inherits the rounding error of the largest one, so it takes that size, up
    to its `least_sizes`.
    """
    least = least_sizes(problem)
    return jnp.maximum(jnp.abs(x), jnp.clip(max_norm(x), problem.eps * least, least))


def too_close_to_tell(problem: Problem, value: Array, change: Array) -> Array:
    """Whether a change could be noise, or rounding in a value that lost a third of its digits."""
    rounding = change <= problem.eps ** (2 / 3) * jnp.abs(value)
    return rounding if problem.noise is None else rounding | (change <= problem.noise)


def beyond_slopes(rise: Array, before: Array, after: Array) -> Array:
    """How far a step's rise in value lies outside what the slopes at its two ends allow."""
    return jnp.maximum(rise - jnp.maximum(before, after), jnp.minimum(before, after) - rise)


def is_tiny(problem: Problem, x: Array, step: Array, digits: float = 0.5) -> Array:
    """Whether a step changes none of the leading share `digits` of the digits of `x`.

    The default is half, since near a minimum such a step changes the value only by rounding.
    """
    return _within(step, problem.eps**digits * jnp.abs(x))


def has_settled(problem: Problem, point: Point, trial: Trial, step: Array, digits: float) -> Array:
    """Whether a full step has hardly changed the value, and `step` is tiny to these `digits`."""
    blurred = too_close_to_tell(problem, point.value, jnp.abs(trial.decrease))
    return is_tiny(problem, point.x, step, digits) & blurred & ~trial.step.on_boundary


def is_negligible(problem: Problem, x: Array, step: Array) -> Array:
    """Whether a step is lost in the rounding of `x`. An entry near 0 is judged by its start."""
    floor = problem.eps * size_or_one(problem.start)
    return _within(step, problem.eps * jnp.maximum(jnp.abs(x), floor))


def gains_only_rounding(problem: Problem, point: Point, diagonal: Array, decrease: Array) -> Array:
    """Whether a full step's `decrease` is within the rounding of `x` or of the value's terms.

    `diagonal` is that of the Hessian. Each slope is also tested alone, since the roundings of many
    variables add up, and must not excuse the slope in one of them.
    """
    sizes, floor = jnp.abs(diagonal), problem.eps**1.5 * jnp.abs(point.value)
    slopes = 64 * problem.eps * max_norm(point.x) * sizes + jnp.sqrt(2 * floor * sizes)
    gains_nothing = decrease <= total(sizes * (4 * problem.eps * point.x) ** 2) + floor
    return gains_nothing & _within(problem.projected(point.x, point.grad), slopes)


def is_inert(problem: Problem, point: Point, effects: Array) -> Array:
    """Which variables could change by their own size with almost no effect on the residuals.

    `effects` has the length of each column of the Jacobian.
    """
    return effects * typical_sizes(problem, point.x) <= problem.eps**0.75 * jnp.sqrt(
        2 * point.value
    )


def _within(step: Array, limit: Array) -> Array:
    # A sum of floats vectorises, where `all` and `max` do not. NaN counts as within.
    return total(jnp.where(jnp.abs(step) > limit, jnp.ones_like(step), 0)) == 0
