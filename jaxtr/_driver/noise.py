"""Finding the noise in an objective's values, as a run meets it.

Over a short step, a smooth function changes by an amount between its two slopes. If it does not,
the cause is noise, a jump or a wrong gradient. Third differences along a line tell which (Moré and
Wild 2011). Changes within the noise are then judged by slopes, as those within rounding are.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtr._linalg.vectors import dot, norm
from jaxtr._problem.problem import Problem
from jaxtr._problem.rounding import beyond_slopes, is_tiny, too_close_to_tell
from jaxtr._records.iteration import Point, work
from jaxtr._xla.control import while_loop

# These give six third differences, of which one jump can spoil only half.
PROBES = 8
# As shares of the size of `x`: the longest step that counts as short, and how far apart the probes
# are at first. Noise may be smooth from close by, and faint noise is hidden by curvature from afar.
SHORT, WIDEST = 0.03, 0.003
# Two noisy values differ by at most about this many standard deviations.
DEVIATIONS = 5
# An ODE solver's error may be smooth, and then no probe finds it. Up to this share of the value,
# slopes overrule values that keep contradicting them. That excuses no gradient at the end.
FAINT = 1e-6


class Noise(NamedTuple):
    """What a run knows of the noise around its point."""

    level: Array
    """A change in value up to this may be noise. Zero if none has been found."""
    nearby: Array
    """The same along the probes, where it may be greater than at the point."""
    value: Array
    """The value at which it was found. It is forgotten once the run is clearly below that."""
    doubts: Array
    """How many steps have had a change that nothing explains."""


def unknown(point: Point) -> Noise:
    """Nothing is known at the start."""
    zero = jnp.zeros_like(point.value)
    return Noise(zero, zero, point.value, jnp.int32(0))


def observe(problem: Problem, noise: Noise, old: Point, new: Point) -> tuple[Noise, Array]:
    """Return what is known after a step, and the `work` done to find out."""
    level = jnp.where(old.value < noise.value - noise.level, 0, noise.level)
    nearby = jnp.where(old.value < noise.value - noise.nearby, 0, noise.nearby)
    step = new.x - old.x
    before = dot(old.grad, step)
    excess = beyond_slopes(new.value - old.value, before, dot(new.grad, step))
    size = jnp.maximum(norm(old.x), norm(problem.start))
    share = norm(step) / jnp.where(size > 0, size, 1)
    doubtful = new.finite & (share <= SHORT) & (excess > jnp.maximum(jnp.abs(before) / 4, level))
    doubtful &= ~too_close_to_tell(problem, old.value, excess) & ~is_tiny(problem, old.x, step)

    # A wrong gradient raises a doubt at every step, so ever fewer are looked into.
    doubts = noise.doubts + doubtful
    wanted = doubtful & ((doubts <= 3) | (doubts & (doubts - 1) == 0))
    # Noise shows only at some spacings, so successive doubts try three.
    spread = jnp.maximum(WIDEST / share / 16 ** (noise.doubts % 3), 1)
    deviation, probes = _deviation(problem, old, spread * step, wanted)
    found = wanted & (excess <= 2 * DEVIATIONS * deviation)
    measured = jnp.where(found, jnp.maximum(DEVIATIONS * deviation, excess), 0)
    faint = doubtful & (doubts >= 3) & (excess <= FAINT * jnp.abs(old.value))
    level = jnp.where(faint, DEVIATIONS * excess, level)
    return Noise(
        jnp.where(found, jnp.minimum(measured, DEVIATIONS * excess), level),
        jnp.maximum(nearby, measured),
        jnp.where(found | faint, old.value, noise.value),
        jnp.where(found, 0, doubts),
    ), probes * work(problem.values_per_gradient, 1)


def excuse(noise: Noise, point: Point, best: Point) -> Array:
    """The noise that may excuse the gradient of a last point. It is positive after any doubt."""
    # Slopes that have led clearly uphill are wrong.
    level = jnp.where(point.value <= best.value + 3 * noise.nearby, noise.nearby, 0)
    doubted = (noise.doubts > 0) | (noise.nearby > 0)
    return jnp.maximum(level, jnp.where(doubted, jnp.finfo(level.dtype).tiny, 0))


def _deviation(problem: Problem, point: Point, step: Array, wanted: Array) -> tuple[Array, Array]:
    """The standard deviation of the noise on a line, or zero; and how many probes that took."""
    step = (problem.move(point.x, PROBES * step) - point.x) / PROBES

    def probe(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        table, count = carry
        value, grad = problem.value_and_grad(problem.move(point.x, (count + 1) * step))
        row = jnp.stack([value - point.value, dot(grad - point.grad, step)])
        return jnp.where(jnp.arange(PROBES + 1)[:, None] == count + 1, row, table), count + 1

    empty = jnp.zeros((PROBES + 1, 2), step.dtype) + 0 * point.value
    table, count = while_loop(lambda c: wanted & (c[1] < PROBES), probe, (empty, jnp.int32(0)))
    thirds = jnp.diff(table, 3, axis=0)
    # The third smallest of the six, since a single jump or kink spoils three.
    sizes = jnp.abs(thirds)
    rank = jnp.sum(sizes[:, None] > sizes, axis=1)
    of_values, of_slopes = jnp.max(jnp.where(rank < 3, sizes, 0), axis=0)
    turns = jnp.sum(jnp.sign(thirds[1:, 0]) != jnp.sign(thirds[:-1, 0]))
    # Kinks and true ripples show in the slopes too.
    is_noise = (turns >= 2) & (of_values > 2 * of_slopes) & jnp.all(jnp.isfinite(table))
    # For normal noise, that one is about 2.6 standard deviations.
    return jnp.where(is_noise, of_values / 2.6, 0), count
