"""Finding the noise in an objective's values while a run is under way.

Over a short step, a smooth function changes by an amount between its two slopes. If it does not,
the cause is noise, a jump or a wrong gradient, and probes along the step tell which. Changes within
the noise are then judged by slopes, as those within rounding are.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtr._linalg.vectors import dot, norm
from jaxtr._problem.problem import Problem
from jaxtr._problem.rounding import beyond_slopes, is_tiny, too_close_to_tell
from jaxtr._records.iteration import Point
from jaxtr._termination.constants import DEVIATIONS, FAINT, NARROWING, SHORT, WIDEST
from jaxtr._termination.probes import probe_line


class Noise(NamedTuple):
    """What a run knows of the noise around its point."""

    level: Array
    """A change in value up to this may be noise. Zero if none has been found."""
    value: Array
    """The value at which it was found. It is forgotten once the run is clearly below that."""
    doubts: Array
    """How many steps since then have had a change in value that their slopes do not explain."""
    doubted: Array
    """Whether there has ever been such a step."""


def unknown(point: Point) -> Noise:
    """The state at the start, where no noise has been found."""
    return Noise(jnp.zeros_like(point.value), point.value, jnp.int32(0), jnp.array(False))


def observe(problem: Problem, noise: Noise, old: Point, new: Point) -> tuple[Noise, Array]:
    """Check a step for noise. Return the new `Noise`, and the `work` of any probes."""
    level = jnp.where(old.value < noise.value - noise.level, 0, noise.level)
    step = new.x - old.x
    before = dot(old.grad, step)
    excess = beyond_slopes(new.value - old.value, before, dot(new.grad, step))
    size = jnp.maximum(norm(old.x), norm(problem.start))
    share = norm(step) / jnp.where(size > 0, size, 1)
    doubtful = new.finite & (share <= SHORT) & (excess > jnp.maximum(jnp.abs(before) / 4, level))
    doubtful &= ~too_close_to_tell(problem, old.value, excess) & ~is_tiny(problem, old.x, step)

    # A wrong gradient raises a doubt at every step, so after three only powers of two are probed.
    doubts = noise.doubts + doubtful
    wanted = doubtful & ((doubts <= 3) | (doubts & (doubts - 1) == 0))
    # Noise shows only at some spacings, so successive doubts try three.
    spread = jnp.maximum(WIDEST / share / NARROWING ** (noise.doubts % 3), 1)
    line = probe_line(problem, old, spread * step, wanted)
    found = wanted & (excess <= 2 * DEVIATIONS * line.deviation)
    faint = doubtful & (doubts >= 3) & (excess <= FAINT * jnp.abs(old.value))
    level = jnp.where(faint, DEVIATIONS * excess, level)
    return Noise(
        jnp.where(found, jnp.clip(DEVIATIONS * line.deviation, excess, DEVIATIONS * excess), level),
        jnp.where(found | faint, old.value, noise.value),
        jnp.where(found, 0, doubts),
        noise.doubted | doubtful,
    ), line.probes * problem.gradient_work
