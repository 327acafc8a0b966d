"""Undoing the units of the variables: by the region's shape, or by a preconditioner."""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtr._linalg.balancing import estimated_inverse_diagonal, inverse_diagonal
from jaxtr._linalg.control import cond
from jaxtr._linalg.quadratic import Operator
from jaxtr._linalg.reductions import largest
from jaxtr._linalg.vectors import norm

# How much of an old, larger diagonal entry is kept at each new point.
MEMORY = 0.8
# In a region as large as `x`, a variable can change by at most its own size divided by this.
RESTRAINT = 0.6
# A step that took this many products suggests bad scaling, and dwarfs the cost of looking for it.
STRUGGLE = 500
# With colours, looking takes one product for each. It is worth a step of so many times as many.
STRUGGLE_BY_COLOURS = 4


class Shape(NamedTuple):
    """The region `‖scale * step‖ ≤ Δ`."""

    diagonal: Array
    """A slowly decaying maximum of the curvature's diagonal (after Moré 1978)."""
    scale: Array

    @classmethod
    def ball(cls, x: Array) -> "Shape":
        """The shape before any curvature is known."""
        return cls(jnp.zeros_like(x), jnp.ones_like(x))

    def adapted(self, diagonal: Array, x: Array) -> "Shape":
        """The shape at a new point, where the curvature has this diagonal."""
        diagonal = jnp.maximum(jnp.abs(diagonal), MEMORY * self.diagonal)
        relative = diagonal / largest(diagonal)
        # A variable with no curvature at all gives no hint of its units.
        floor = jnp.finfo(x.dtype).eps ** 2
        scale = jnp.where(relative > 0, jnp.sqrt(jnp.maximum(relative, floor)), 1)
        # One with very little would be free to run off to a plateau, where it has none.
        restrained = RESTRAINT * norm(scale * x) / jnp.maximum(jnp.abs(x), 1)
        return Shape(diagonal, jnp.maximum(scale, restrained))


class Balance(NamedTuple):
    """A diagonal preconditioner, for a curvature that is known only by its products."""

    weights: Array
    products: Array
    """How many the last step took."""

    @classmethod
    def even(cls, x: Array) -> "Balance":
        """No preconditioning, which is best until conjugate gradients struggle."""
        return cls(jnp.ones_like(x), jnp.int32(0))

    def applied(
        self, operator: Operator, colours: np.ndarray | None
    ) -> tuple["Balance", Operator, Array]:
        """Return the new balance, the operator with it, and the products spent on it."""

        def estimate() -> tuple[Array, Array]:
            assert operator.product is not None
            if colours is None:
                weights, products = estimated_inverse_diagonal(operator.product, operator.grad)
            else:
                weights, products = inverse_diagonal(operator.product, operator.grad, colours)
            return weights / largest(weights), products

        enough = STRUGGLE if colours is None else STRUGGLE_BY_COLOURS * (int(colours.max()) + 2)
        weights, spent = cond(
            self.products >= enough, estimate, lambda: (self.weights, jnp.int32(0))
        )
        return (
            self._replace(weights=weights),
            replace(operator, precondition=lambda v: weights * v),
            spent,
        )
