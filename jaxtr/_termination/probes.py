"""What a few evaluations along a line show: noise, a kink, a wrong gradient or a wall of NaN.

Between two close points, a smooth function rises by the mean of its two slopes, but for a term that
hardly changes along the line. Noise makes that term scatter. This is the difference table of Moré
and Wild (2011), with slopes in the place of two of its columns.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtr._linalg.vectors import dot
from jaxtr._problem.problem import Problem
from jaxtr._problem.rounding import beyond_slopes
from jaxtr._records.iteration import Point
from jaxtr._termination.constants import DEVIATIONS, PROBES
from jaxtr._xla.control import while_loop


class Line(NamedTuple):
    """Running statistics of evenly spaced probes. Slopes are per step between two of them."""

    probes: Array
    value: Array
    slope: Array
    bend: Array
    """The latest change of slope."""
    defect: Array
    """The latest rise, less the mean of its two slopes."""
    scatter: tuple[Array, Array, Array]
    """The three largest changes of the defect, in falling order."""
    roughness: Array
    """The largest change of the bend: a second difference of the slopes."""
    sharpest: Array
    """The largest bend."""
    excess: Array
    """The sum of the rises that lie outside their two slopes, with their signs."""
    worst: Array
    """The largest single term of `excess`."""

    @property
    def deviation(self) -> Array:
        """The standard deviation of the noise in the values, or zero."""
        # One jump in the value inflates the two largest changes. The third is about 2.4 deviations.
        third = self.scatter[2]
        # Kinks and true ripples are not noise, and show as roughness in the slopes too.
        return jnp.where((third > self.roughness) & (third < jnp.inf), third / 2.4, 0)

    @property
    def jump(self) -> Array:
        """The largest change of slope, if it stands out from its neighbours; or else zero."""
        return jnp.where(self.roughness > self.sharpest / 2, self.sharpest, 0)

    def hidden_decrease(self, deviation: Array) -> Array:
        """The decrease that the values promise along a slope that the gradient does not show."""
        # A wrong gradient shows in every interval, a jump in one, and ripples in the slopes too.
        excused = self.worst + PROBES * self.roughness + DEVIATIONS * deviation
        slope = (jnp.abs(self.excess) - excused) / PROBES
        return jnp.where(slope > 0, slope**2 / (2 * self.sharpest), 0)


def probe_line(problem: Problem, point: Point, step: Array, wanted: Array | bool) -> Line:
    """Evaluate at `PROBES` multiples of `step`, or of as much of it as the bounds allow."""
    step = (problem.move(point.x, PROBES * step) - point.x) / PROBES

    def probe(old: Line) -> Line:
        value, grad = problem.value_and_grad(problem.move(point.x, (old.probes + 1) * step))
        rise, slope = value - old.value, dot(grad, step)
        bend, defect = slope - old.slope, rise - (slope + old.slope) / 2
        change = jnp.where(old.probes > 0, jnp.abs(defect - old.defect), 0)
        first, second, third = old.scatter
        excess = jnp.maximum(beyond_slopes(rise, old.slope, slope), 0)
        return Line(
            old.probes + 1,
            value,
            slope,
            bend,
            defect,
            (
                jnp.maximum(change, first),
                jnp.clip(change, second, first),
                jnp.clip(change, third, second),
            ),
            jnp.maximum(old.roughness, jnp.where(old.probes > 0, jnp.abs(bend - old.bend), 0)),
            jnp.maximum(old.sharpest, jnp.abs(bend)),
            old.excess + jnp.where(defect > 0, excess, -excess),
            jnp.maximum(old.worst, excess),
        )

    zero, slope = jnp.zeros_like(point.value), dot(point.grad, step)
    start = Line(jnp.int32(0), point.value, slope, zero, zero, (zero,) * 3, zero, zero, zero, zero)
    return while_loop(lambda line: wanted & (line.probes < PROBES), probe, start)
