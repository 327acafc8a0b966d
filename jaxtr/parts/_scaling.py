"""Undoing the units of the variables: by the region's shape, or by a preconditioner."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxtr._linalg.balancing import estimated_inverse_diagonal, inverse_diagonal
from jaxtr._linalg.vectors import finite_or_zero, norm, row_squares, size_or_one
from jaxtr._problem.derivatives import columns
from jaxtr._problem.problem import Problem
from jaxtr._records.iteration import Point, Trial
from jaxtr._subproblems.quadratic import Operator
from jaxtr._xla.control import cond
from jaxtr._xla.reductions import largest

# How much of an old, larger diagonal entry is kept at each new point.
MEMORY = 0.8
# In a region as large as `x`, a variable can change by at most its own size divided by this.
RESTRAINT = 0.6
# In a fit's first region a variable may move by this many reaches, and change the residuals by this
# many times their length. The results are much the same from a third to three.
ROOM = 2.0
# A fit's step is poor below this ratio, which is the radius rule's own.
TRUSTED = 0.6
# A step that took this many products suggests bad scaling, and dwarfs the cost of looking for it.
MANY_PRODUCTS = 500
# With a colouring, the exact diagonal takes one product for each colour. It is computed once a step
# has taken this many times as many.
PRODUCTS_PER_COLOUR = 4
# The scaling is measured after `FIRST_CHECK` steps, after twice as many, and so on. If the
# logarithms of the rows' sizes then have the deviation `BAD_SCALING`, a ball is the wrong region.
FIRST_CHECK, BAD_SCALING = 32, 3.0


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
        """What is kept after a trial."""
        return self


class ReachShape(NamedTuple):
    """The same for a fit, from its residuals. The first region has a radius of 1.

    A parameter's size says little of how far it may move: an amplitude may grow a thousandfold in
    one step, and the centre of a narrow line hardly at all. Its *reach* does: the distance over
    which its own column of the Jacobian changes by as much as its length.
    """

    diagonal: Array
    scale: Array
    reach: Array
    """As it was at the start. It is infinite for a linear parameter."""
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


class EstimatedJacobi(NamedTuple):
    """A diagonal preconditioner, for a curvature that is known only by its products."""

    weights: Array
    products: Array
    """How many the last step took."""

    @classmethod
    def identity(cls, x: Array) -> "EstimatedJacobi":
        """No preconditioning, which is best until conjugate gradients struggle."""
        return cls(jnp.ones_like(x), jnp.int32(0))

    def after(self, accepted: Array) -> "EstimatedJacobi":
        """What is kept after a trial."""
        return self

    def applied(
        self, operator: Operator, problem: Problem
    ) -> tuple["EstimatedJacobi", Operator, Array]:
        """Return the new preconditioner, the operator with it, and the products spent on it."""

        def estimate() -> tuple[Array, Array]:
            assert operator.product is not None
            weights, products = estimated_inverse_diagonal(operator.product, operator.grad)
            return weights / largest(weights), products

        weights, spent = cond(
            self.products >= MANY_PRODUCTS, estimate, lambda: (self.weights, jnp.int32(0))
        )
        return (
            self._replace(weights=weights),
            replace(operator, precondition=lambda v: weights * v),
            spent,
        )


class ExactJacobi(NamedTuple):
    """The same for a sparse curvature, whose diagonal takes only a product for each colour."""

    weights: Array
    products: Array
    steps: Array
    badly_scaled: Array
    """Whether the run is a long one, on variables of very different sizes."""

    @classmethod
    def identity(cls, x: Array) -> "ExactJacobi":
        return cls(jnp.ones_like(x), jnp.int32(0), jnp.int32(0), jnp.array(False))

    def after(self, accepted: Array) -> "ExactJacobi":
        # Far from a minimum a diagonal can mislead, and it is soon found again.
        return self._replace(weights=jnp.where(accepted, self.weights, 1), steps=self.steps + 1)

    def applied(
        self, operator: Operator, problem: Problem
    ) -> tuple["ExactJacobi", Operator, Array]:
        colours, steps = problem.structure.colours, self.steps
        count = int(colours.max()) + 1
        is_slow = self.products >= PRODUCTS_PER_COLOUR * (count + 1)
        due = (steps >= FIRST_CHECK) & (steps & (steps - 1) == 0)

        def measure() -> ExactJacobi:
            assert operator.product is not None
            weights, spread = inverse_diagonal(operator.product, operator.grad, colours)
            weights = jnp.where(is_slow, weights / largest(weights), self.weights)
            return self._replace(weights=weights, badly_scaled=due & (spread > BAD_SCALING))

        new = cond(is_slow | due, measure, lambda: self)
        return (
            new,
            replace(operator, precondition=lambda v: new.weights * v),
            count * (is_slow | due),
        )


def first_jacobi(problem: Problem, x: Array) -> EstimatedJacobi | ExactJacobi:
    """The one that suits a problem."""
    coloured = problem.structure is not None and problem.structure.colours is not None
    return (ExactJacobi if coloured else EstimatedJacobi).identity(x)
