"""What the dtype can and cannot resolve. Every threshold derives from its epsilon."""

import jax.numpy as jnp
from jax import Array

from jaxtr._linalg.control import once, while_loop
from jaxtr._linalg.factor import factorise, on_diagonal
from jaxtr._linalg.reductions import total
from jaxtr._linalg.vectors import dot, finite_or_zero, irregular
from jaxtr._records.problem import Problem
from jaxtr._records.turn import Point

MAX_PROBES = 6


def too_close_to_tell(problem: Problem, value: Array, change: Array) -> Array:
    """Whether a change could be rounding, in a value that has lost a third of its digits."""
    return change <= problem.eps ** (2 / 3) * jnp.abs(value)


def is_tiny(problem: Problem, x: Array, step: Array) -> Array:
    """Whether a step is so short that near a minimum its effect on the value is rounding."""
    return _within(step, problem.eps**0.5 * jnp.abs(x))


def is_negligible(problem: Problem, x: Array, step: Array) -> Array:
    """Whether a step is lost in the rounding of `x`. An entry near 0 is judged by its start."""
    floor = problem.eps * jnp.where(problem.start == 0, 1, jnp.abs(problem.start))
    return _within(step, problem.eps * jnp.maximum(jnp.abs(x), floor))


def _within(step: Array, limit: Array) -> Array:
    # A sum of floats vectorises, where `all` and `max` do not. NaN counts as within.
    return total(jnp.where(jnp.abs(step) > limit, jnp.ones_like(step), 0)) == 0


def is_rounded_minimum(problem: Problem, point: Point, hessian: Array) -> Array:
    """Whether rounding `x` could make all of the gradient, and no curvature is clearly negative.

    The first is the backward error of Oettli and Prager (1964). Neither depends on units.
    """
    grad = problem.projected(point.x, point.grad)
    noise = problem.eps * jnp.sum(jnp.abs(hessian * point.x), axis=1)
    free = (grad == point.grad) & jnp.any(hessian != 0, axis=1)
    diagonal = on_diagonal(problem.size)
    lifted = jnp.where(diagonal, 1 + problem.eps**0.5, 1) * hessian
    factor = factorise(jnp.where(free & free[:, None], lifted, diagonal))
    return factor.positive & _within(grad, noise)


def explained_by_rounding(problem: Problem, point: Point, wanted: Array) -> tuple[Array, Array]:
    """Whether the gradient is as small as the dtype supports, and how many probes that took.

    An entry passes if moving `x` by a relative `√eps` would change it by as much as its own size.
    The change is measured over a longer distance, `eps^¼`, and scaled down: that tells a smooth
    minimum, where it grows with the distance, from a kink or a wrong gradient, where it does not.
    Nothing here depends on the scale of the objective or on the method.
    """
    reach = problem.eps**0.25

    def probe(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        # Tied to the carry, what follows stays in the loop and fuses, so it compiles sooner.
        (explained, count), (x, value, grad) = once((carry, (point.x, point.value, point.grad)))
        size, typical = jnp.abs(problem.projected(x, grad)), jnp.maximum(jnp.abs(x), 1)
        # Changes can cancel in one direction, and an entry near 0 has no size of its own.
        direction = jnp.where(count < 2, jnp.where(grad > 0, -1, 1), irregular(x, count))
        step = reach * direction * jnp.where(count % 2 == 0, jnp.abs(x), typical)
        change = jnp.abs(problem.value_and_grad(problem.move(x, step))[1] - grad)
        change = finite_or_zero(change)
        # A saturated variable has no curvature of its own, and no effect beside the others.
        stakes = jnp.minimum(jnp.abs(value), dot(change, jnp.abs(step)) / reach**2)
        harmless = size * typical <= problem.eps * stakes
        return explained | harmless | (size <= reach * change), count + 1

    explained, count = while_loop(
        lambda carry: wanted & ~jnp.all(carry[0]) & (carry[1] < MAX_PROBES),
        probe,
        (problem.projected(point.x, point.grad) == 0, jnp.int32(0)),
    )
    return jnp.all(explained), count
