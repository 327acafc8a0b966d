"""What a few evaluations along a line show: noise, a kink, a wrong gradient or a wall of NaN."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtr._linalg.vectors import dot, max_norm
from jaxtr._problem.problem import Problem
from jaxtr._problem.rounding import beyond_slopes
from jaxtr._records.iteration import Point, work
from jaxtr._termination.constants import DEVIATIONS, PROBES
from jaxtr._xla.control import while_loop


class Line(NamedTuple):
    """The objective at evenly spaced points, the first of which is the point in question."""

    rises: Array
    """Each value, less the first."""
    slopes: Array
    """Each per step between two points."""
    work: Array

    @property
    def finite(self) -> Array:
        return jnp.all(jnp.isfinite(self.rises + self.slopes))

    @property
    def deviation(self) -> Array:
        """The standard deviation of the noise in the values, or zero (Moré and Wild 2011)."""
        thirds = jnp.diff(jnp.stack([self.rises, self.slopes - self.slopes[0]], axis=1), 3, axis=0)
        # The third smallest of the six, since a single jump or kink spoils three.
        sizes = jnp.abs(thirds)
        rank = jnp.sum(sizes[:, None] > sizes, axis=1)
        of_values, of_slopes = jnp.max(jnp.where(rank < 3, sizes, 0), axis=0)
        flips = jnp.sum(jnp.sign(thirds[1:, 0]) != jnp.sign(thirds[:-1, 0]))
        # Kinks and true ripples show in the slopes too.
        is_noise = (flips >= 2) & (of_values > 2 * of_slopes) & self.finite
        # For normal noise, that one is about 2.6 standard deviations.
        return jnp.where(is_noise, of_values / 2.6, 0)

    def hidden_decrease(self, deviation: Array) -> Array:
        """What the values would still fall by, on account of a slope that the gradient lacks."""
        rises, before, after = jnp.diff(self.rises), self.slopes[:-1], self.slopes[1:]
        excess = jnp.maximum(beyond_slopes(rises, before, after), 0)
        # A wrong gradient shows in every interval, a jump in one, and ripples in the slopes too.
        excused = jnp.max(excess) + jnp.sum(jnp.abs(jnp.diff(self.slopes, 2))) + DEVIATIONS * deviation
        lacking = jnp.abs(jnp.sum(jnp.where(rises > before, excess, -excess))) - excused
        bend = jnp.abs(self.slopes[-1] - self.slopes[0])
        return jnp.where(lacking > 0, lacking**2 / (2 * PROBES * bend), 0)

    @property
    def jump(self) -> Array:
        """The largest change of slope in one interval, if that stands out from its neighbours."""
        changes = jnp.diff(self.slopes)
        largest = max_norm(changes)
        return jnp.where(max_norm(jnp.diff(changes)) > largest / 2, largest, 0)


def probe_line(problem: Problem, point: Point, step: Array, wanted: Array) -> Line:
    """Evaluate at `PROBES` multiples of `step`, or of as much of it as the bounds allow."""
    step = (problem.move(point.x, PROBES * step) - point.x) / PROBES

    def probe(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        table, count = carry
        value, grad = problem.value_and_grad(problem.move(point.x, (count + 1) * step))
        row = jnp.stack([value - point.value, dot(grad, step)])
        return jnp.where(jnp.arange(PROBES + 1)[:, None] == count + 1, row, table), count + 1

    first = jnp.tile(jnp.stack([0 * point.value, dot(point.grad, step)]), (PROBES + 1, 1))
    table, count = while_loop(lambda c: wanted & (c[1] < PROBES), probe, (first, jnp.int32(0)))
    return Line(table[:, 0], table[:, 1], count * work(problem.values_per_gradient, 1))
