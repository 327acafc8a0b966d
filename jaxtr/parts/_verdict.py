"""Whether a run that can get no further is at a minimum: a few probes of the objective tell."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtr._linalg.vectors import dot, finite_or_zero, irregular
from jaxtr._problem.problem import Problem
from jaxtr._problem.rounding import beyond_slopes, too_close_to_tell
from jaxtr._records.iteration import Point
from jaxtr._xla.control import optimisation_barrier, while_loop

# Changes in the gradient can cancel along one direction, so three are tried at each of two sizes.
WIDE_PROBES = 6
# A variable may act over far less than its size, as the centre of a narrow line does. So two more
# probes are made at each of these powers of epsilon.
NARROW, NARROWEST = 0.5, 0.75
# The share of a probe that noise may excuse. Across a kink the gradient changes by about twice its
# size, however short the move.
MAX_SHARE = 0.2
# The relative length of the first probe, at least, where values and slopes have disagreed.
NOISY_REACH = 1e-3


class _Evidence(NamedTuple):
    explained: Array
    """For each entry of the gradient."""
    probes: Array
    reach: Array | None
    """Kept, like `refuted`, only where there may be noise."""
    refuted: Array | None
    """Whether the values have shown a slope that the gradient does not have."""


def explained_by_rounding(problem: Problem, point: Point, wanted: Array) -> tuple[Array, Array]:
    """Whether the gradient is as small as rounding or noise allows, and how many probes that took.

    An entry passes if moving `x` by a relative `√eps` would change it by as much as its own size.
    The change is measured over a longer distance, `eps^¼`, and scaled down: that tells a smooth
    minimum, where it grows with the distance, from a kink or a wrong gradient, where it does not.
    Where noise has been found, a move that changes the value by no more than that serves as well.
    Nothing here depends on the scale of the objective or on the method.
    """
    first = _Evidence(problem.projected(point.x, point.grad) == 0, jnp.int32(0), None, None)
    least: Array | int = 0
    most: Array | int = WIDE_PROBES + 4
    if problem.noise is not None:
        doubted = problem.noise > 0
        reach = jnp.maximum(problem.eps**0.25, NOISY_REACH * doubted).astype(point.x.dtype)
        first = first._replace(reach=reach, refuted=jnp.array(False))
        least, most = jnp.where(doubted, WIDE_PROBES, 0), jnp.where(doubted, WIDE_PROBES, most)

    def unsettled(found: _Evidence) -> Array:
        return wanted & (found.probes < jnp.where(jnp.all(found.explained), least, most))

    found = while_loop(unsettled, lambda found: _probe(problem, point, found), first)
    # A run whose squares overflow is stuck for that reason alone.
    explained = jnp.all(found.explained) & jnp.isfinite(point.optimality**2)
    return explained if found.refuted is None else explained & ~found.refuted, found.probes


def _probe(problem: Problem, point: Point, found: _Evidence) -> _Evidence:
    # Tied to the carry, what follows stays in the loop and fuses, so it compiles sooner.
    found, (x, value, grad) = optimisation_barrier((found, (point.x, point.value, point.grad)))
    count, reach = found.probes, problem.eps**0.25 if found.reach is None else found.reach
    size, typical = jnp.abs(problem.projected(x, grad)), jnp.maximum(jnp.abs(x), 1)
    # Changes can cancel in one direction, and an entry near 0 has no size of its own.
    direction = jnp.where(count < 2, jnp.where(grad > 0, -1, 1), irregular(x, count))
    narrow = jnp.where(count < WIDE_PROBES + 2, problem.eps**NARROW, problem.eps**NARROWEST)
    length = jnp.where(wide := count < WIDE_PROBES, reach, narrow).astype(x.dtype)
    step = length * direction * jnp.where(wide & (count % 2 == 1), typical, jnp.abs(x))
    if (box := problem.box(x)) is not None:
        step = jnp.where(box.inside(0 * step) & ~box.inside(step), -step, step)
    moved = problem.move(x, step)
    new_value, new_grad = problem.value_and_grad(moved)
    change = finite_or_zero(jnp.abs(new_grad - grad))
    # A saturated variable has no curvature of its own, and no effect beside the others.
    stakes = jnp.minimum(jnp.abs(value), dot(change, jnp.abs(step)) / length**2)
    explained = found.explained | (size * typical <= problem.eps * stakes)
    # Each of a ReLU network's many kinks is slight, and would pass for the curvature of `√eps`.
    rounding = problem.eps ** (0.85 if problem.rectified else 0.5) / reach
    if problem.noise is None or found.refuted is None:
        return _Evidence(explained | (size <= rounding * change), count + 1, None, None)

    before, after = dot(grad, moved - x), dot(new_grad, moved - x)
    # The share of the probe over which its curvature would raise the value by the noise.
    share = jnp.sqrt(finite_or_zero(2 * problem.noise / jnp.abs(after - before)))
    explained |= size <= jnp.clip(share, rounding, MAX_SHARE) * change
    excess = beyond_slopes(new_value - value, before, after) - 3 * problem.noise
    refuted = (problem.noise > 0) & (excess > 0) & ~too_close_to_tell(problem, value, excess)
    wider = jnp.minimum(reach * jnp.clip(2 * share / MAX_SHARE, 1, 30), MAX_SHARE)
    return _Evidence(explained, count + 1, wider, found.refuted | refuted)
