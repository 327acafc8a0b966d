"""Jacobi preconditioners for conjugate gradients, which undo the units of the variables."""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtr._linalg.balancing import estimated_inverse_diagonal, inverse_diagonal
from jaxtr._problem.problem import Problem
from jaxtr._subproblems.quadratic import Operator
from jaxtr._xla.control import cond
from jaxtr._xla.reductions import largest

# A step that took this many products suggests bad scaling, and dwarfs the cost of looking for it.
MANY_PRODUCTS = 500
# With a colouring, the exact diagonal takes one product for each colour. It is computed once a step
# has taken this many times as many.
PRODUCTS_PER_COLOUR = 4
# The scaling is measured after `FIRST_CHECK` steps, after twice as many, and so on. If the
# logarithms of the rows' sizes then deviate by over `BAD_SCALING`, a ball is the wrong region.
FIRST_CHECK, BAD_SCALING = 32, 3.0


class EstimatedJacobi(NamedTuple):
    """A diagonal preconditioner, for a curvature that is known only by its products."""

    weights: Array
    products: Array
    """How many products the last step took."""

    @classmethod
    def identity(cls, x: Array) -> "EstimatedJacobi":
        """No preconditioning, which is best until conjugate gradients struggle."""
        return cls(jnp.ones_like(x), jnp.int32(0))

    def after(self, accepted: Array) -> "EstimatedJacobi":
        """The preconditioner after a trial, which is unchanged."""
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
    """A diagonal preconditioner for a sparse curvature, from one product for each colour."""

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
    """The first preconditioner: of the exact kind if there is a colouring, or else estimated."""
    coloured = problem.structure is not None and problem.structure.colours is not None
    return (ExactJacobi if coloured else EstimatedJacobi).identity(x)
