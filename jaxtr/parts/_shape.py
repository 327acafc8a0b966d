"""The shape of the trust region, which undoes the units of the variables."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxtr._linalg.vectors import finite_or_zero, norm, row_squares, size_or_one
from jaxtr._problem.derivatives import columns
from jaxtr._problem.problem import Problem
from jaxtr._records.iteration import Point, Trial
from jaxtr._xla.reductions import largest

# How much of an old, larger diagonal entry is kept at each new point.
MEMORY = 0.8
# In a region as large as `x`, a variable can change by at most its own size divided by this.
RESTRAINT = 0.6
# In a fit's first region a variable may move by this many reaches, and change the residuals by this
# many times their length. The results are much the same from a third to three.
ROOM = 2.0
# A fit's step counts as good above this ratio, as it does for the radius rule.
TRUSTED = 0.6


class Shape(NamedTuple):
    """The region `‖scale * step‖ ≤ Δ`."""

    diagonal: Array
    """A slowly decaying maximum of the curvature's diagonal (after Moré 1978)."""
    scale: Array

    @classmethod
    def ball(cls, x: Array) -> "Shape":
        """The shape before any curvature is known."""
        return cls(jnp.zeros_like(x), jnp.ones_like(x))

    def adapted(self, diagonal: Array, problem: Problem, x: Array) -> "Shape":
        """The shape at a new point, where the curvature has this diagonal."""
        diagonal = jnp.maximum(jnp.abs(diagonal), MEMORY * self.diagonal)
        relative = diagonal / largest(diagonal)
        # A variable with no curvature at all gives no hint of its units.
        floor = jnp.finfo(x.dtype).eps ** 2
        scale = jnp.where(relative > 0, jnp.sqrt(jnp.maximum(relative, floor)), 1)
        # One with very little would be free to run off to a plateau, where it has none.
        restrained = RESTRAINT * norm(scale * x) / jnp.maximum(jnp.abs(x), 1)
        return Shape(diagonal, jnp.maximum(scale, restrained))

    def after(self, trial: Trial) -> "Shape":
        """The shape after a trial, which is unchanged."""
        return self


class ReachShape(NamedTuple):
    """The shape of a fit's region, found from its residuals. The first region has a radius of 1.

    A parameter's size says little of how far it may move: an amplitude may grow a thousandfold in
    one step, and the centre of a narrow line hardly at all. Its *reach* does: the distance over
    which its own column of the Jacobian changes by as much as its length.
    """

    diagonal: Array
    scale: Array
    reach: Array
    """`ROOM` times each variable's reach at the start. It is infinite for a linear parameter."""
    unit: Array
    """How far the first step may move the residuals."""

    @classmethod
    def first(cls, problem: Problem, point: Point) -> "ReachShape":
        """Measure each variable's reach at the start."""
        residuals, x, sizes = problem.residuals, point.x, size_or_one(point.x)
        assert residuals is not None

        def derivatives(unit: Array) -> Any:
            move = (unit * sizes,)
            return jax.jvp(lambda x: jax.jvp(residuals, (x,), move)[1], (x,), move)

        slopes, bends = (row_squares(finite_or_zero(d)) for d in columns(derivatives, problem))
        # A variable with no effect yet has shown nothing but its size.
        reach = sizes * jnp.where(slopes / bends > 0, jnp.sqrt(slopes / bends), 1)
        return cls(*Shape.ball(x), ROOM * reach, ROOM * jnp.sqrt(2 * point.value))

    def adapted(self, diagonal: Array, problem: Problem, x: Array) -> "ReachShape":
        diagonal = jnp.maximum(diagonal, self.diagonal)
        # The start's reach is out of date once the variable has gone farther than that.
        reach = jnp.maximum(self.reach, ROOM * jnp.abs(x - problem.start))
        scale = jnp.maximum(finite_or_zero(jnp.sqrt(diagonal) / self.unit), 1 / reach)
        return self._replace(diagonal=diagonal, scale=jnp.where(scale > 0, scale, 1))

    def after(self, trial: Trial) -> "ReachShape":
        # After a poor step, the region must not widen for a variable that has lost its effect. In a
        # model such as `a * b` with the wrong sign, both factors would then slide to zero.
        trusted = trial.accepted & (trial.ratio > TRUSTED)
        return self._replace(diagonal=jnp.where(trusted, MEMORY * self.diagonal, self.diagonal))
