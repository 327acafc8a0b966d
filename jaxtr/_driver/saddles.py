"""Whether a point that passes the gradient test may be a saddle.

Descent ends at a saddle only along a ridge, where a symmetry or the start has kept it. These signs
decide whether a method that sees negative curvature should take a step from there.
"""

import jax.numpy as jnp
from jax import Array

from jaxtr._linalg.factor import TINY, on_diagonal
from jaxtr._problem.problem import MAX_DENSE_SIZE, Problem
from jaxtr._problem.rounding import curves_up
from jaxtr._records.iteration import Point, work
from jaxtr._subproblems.truncated_cg import truncated_cg
from jaxtr._xla.control import cond
from jaxtr.parts.curvature import Hessian, HessianProducts

# So many products find a negative eigenvalue that is a few percent of the largest, and add up to a
# fifth to a short run. A whole Hessian could add half.
GLANCE = 10


def has_zero_slope(problem: Problem, point: Point) -> Array:
    """Whether a gradient entry is exactly zero, as on a ridge along an axis."""
    if problem.bounds is None:
        return jnp.any(point.grad == 0)
    return jnp.any((point.grad == 0) & (problem.bounds[0] < problem.bounds[1]))


def glance(problem: Problem, point: Point, wanted: Array) -> tuple[Array, Array]:
    """Whether a brief look at the curvature raises a doubt, and the `work` done."""
    free = problem.projected(point.x, point.grad) == point.grad

    def at_matrix() -> tuple[Array, Array]:
        hessian, spent = Hessian().refresh(jnp.zeros(()), problem, point)
        return ~curves_up(problem, hessian, free), spent

    def at_products() -> tuple[Array, Array]:
        whole, spent = HessianProducts().quadratic((), problem, point)
        face = whole.restricted(free, jnp.zeros_like(point.x))
        found = truncated_cg(face, jnp.ones_like(point.value), 0.0, GLANCE, explore=True)
        doubt = (found.curvature < 0) | _has_twins(problem, point)
        return doubt, spent + work(products=found.products)

    look = at_matrix if problem.size <= TINY else at_products
    return cond(wanted, look, lambda: (jnp.array(False), work()))


def _has_twins(problem: Problem, point: Point) -> Array | bool:
    """Whether two variables have moved as one, like a network's units that started out equal.

    The ridge between them is often too slight for a few products, but not for a dense Hessian.
    """
    if problem.size > MAX_DENSE_SIZE:
        return False
    sizes = jnp.abs(point.x), jnp.abs(point.x - problem.start)
    place, move = (jnp.abs(size - size[:, None]) < problem.eps**0.75 * size for size in sizes)
    return jnp.any(place & move & ~on_diagonal(problem.size))
