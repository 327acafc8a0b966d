"""Profile intervals: how far each variable can go, with the others refitted, for a given rise.

The root of the rise, `√(f − f*)`, is nearly linear in the distance, and the multiplier of the held
variable gives its slope. So Newton's method finds an end in two or three refits.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxtr._driver.state import Outcome
from jaxtr._implicit.rules import is_sound
from jaxtr._linalg.vectors import finite_or_zero, size_or_one
from jaxtr._problem.problem import Problem
from jaxtr._records.status import Status
from jaxtr._xla.control import select, while_loop

# The relative error in the root of the rise that the last refit may have. Newton's step from there
# leaves about its square.
TOLERANCE = 1e-3
# A flat profile is followed outwards by this factor at each refit.
GROWTH = 10
# A search for an end that needs more refits than this gives NaN.
MAX_REFITS = 60

Refit = Callable[[Array, tuple[Array, Array]], Outcome]
"""A solve from a start, within bounds."""


class _Bracket(NamedTuple):
    """The state of the search for one end, in distances from the minimum."""

    distance: Array
    """The distance to try next; once `done`, the answer."""
    inside: Array
    """The farthest distance that is known to be within the interval."""
    outside: Array
    """The nearest distance that is known to be too far."""
    nearest: Array
    """The refitted point at `inside`."""
    tangent: Array
    """How the refitted point moves for each unit of distance, which predicts the next start."""
    refits: Array
    done: Array


def ends(refit: Refit, problem: Problem, covariance: Array, rise: Array) -> Array:
    """The lower and the upper ends, around the minimum `problem.start`, as two rows.

    `covariance` is scaled so that its deviations are the ends of a parabola.
    """
    size, dtype = problem.size, problem.start.dtype
    find = partial(_end, refit, problem, problem.value(problem.start), rise.astype(dtype))
    signs, places = jnp.repeat(jnp.array([-1, 1], dtype), size), jnp.tile(jnp.arange(size), 2)
    return jax.vmap(lambda i, sign: find(covariance[i], i, sign))(places, signs).reshape(2, size)


def _end(
    refit: Refit, problem: Problem, least: Array, rise: Array, row: Array, index: Array, sign: Array
) -> Array:
    """One end of variable `index`'s interval, by Newton's method within a bracket.

    `least` is the value at the minimum, `row` is the variable's row of the covariance, and `sign`
    is −1 for the lower end and 1 for the upper.
    """
    assert problem.bounds is not None
    x, (lower, upper) = problem.start, problem.bounds
    chosen, limit = jnp.arange(x.size) == index, jnp.where(sign > 0, upper, lower)[index]
    room, variance = sign * (limit - x[index]), row[index]
    known = (variance > 0) & (variance < jnp.inf)
    first = jnp.where(known, jnp.sqrt(variance), size_or_one(x[index]))
    # A profile that has not risen by `farthest` is taken never to rise. A flat minimum's deviation
    # is so large that a search from there would not resolve its ends.
    typical, span = jnp.maximum(jnp.abs(x[index]), 1), problem.eps**-0.5
    first, farthest = jnp.minimum(first, span * typical), span * jnp.maximum(first, typical)
    rounding = 2 * problem.eps * jnp.abs(least)

    def position(distance: Array) -> Array:
        return jnp.where(distance >= room, limit, x[index] + sign * distance)

    def advance(search: _Bracket) -> _Bracket:
        distance = jnp.minimum(search.distance, room)
        box = tuple(jnp.where(chosen, position(distance), side) for side in (lower, upper))
        plain, ahead = (jnp.clip(v, *box) for v in (search.nearest, x + distance * search.tangent))
        start = jnp.where(problem.value(ahead) <= problem.value(plain), ahead, plain)
        outcome = refit(start, (box[0], box[1]))
        point, sound = outcome.point, is_sound(outcome.status)

        forces = point.multipliers
        slope = sign * (point.grad if forces is None else forces.lower - forces.upper)[index]
        # Within the rounding of a large value, the slope tells the rise better.
        risen = jnp.clip(
            slope * distance / 2, point.value - least - rounding, point.value - least + rounding
        )
        root = jnp.where(sound, jnp.sqrt(jnp.maximum(risen, 0) / rise), jnp.inf)
        inside, nearest = select(root < 1, (distance, point.x), (search.inside, search.nearest))
        outside = jnp.where(root < 1, search.outside, distance)
        newton = distance + (1 - root) * 2 * root * rise / slope
        bracketed = (newton > inside) & (newton < outside) & (root > 1 / GROWTH)
        middle = jnp.where(inside > 0, (inside + outside) / 2, outside / GROWTH)
        following = jnp.minimum(jnp.where(bracketed, newton, middle), GROWTH * distance)

        met = jnp.abs(root - 1) <= TOLERANCE + jnp.minimum(rounding / rise, 10 * TOLERANCE)
        # At the edge of the domain, or at a jump, the bracket closes instead.
        closed = outside - inside <= TOLERANCE**2 * inside + problem.eps * first
        open_ended = (inside >= room) | ((inside > farthest) & (outside == jnp.inf))
        done = met | closed | open_ended
        answer = jnp.where(met, jnp.where(bracketed, newton, distance), inside)
        answer = jnp.where(open_ended, jnp.inf, answer)
        # A refit that was cut short may lie above the profile.
        answer = jnp.where(met & (outcome.status == Status.MAX_STEPS.value), jnp.nan, answer)
        tangent = jnp.where(sound, (point.x - x) / distance, search.tangent)
        distance = jnp.where(done, answer, following)
        return _Bracket(distance, inside, outside, nearest, tangent, search.refits + 1, done)

    zero, tangent = jnp.zeros_like(first), sign * finite_or_zero(row / variance)
    start = _Bracket(
        first, zero, zero + jnp.inf, x, tangent, jnp.int32(0), (room <= 0) | (rise <= 0)
    )
    end = while_loop(lambda s: ~s.done & (s.refits < MAX_REFITS) & (rise < jnp.inf), advance, start)
    distance = jnp.where(rise == jnp.inf, jnp.inf, jnp.where(end.done, end.distance, jnp.nan))
    return position(jnp.where(rise <= 0, 0, distance))
