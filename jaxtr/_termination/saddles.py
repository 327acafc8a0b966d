"""Whether a point that passes the verdict may be a saddle.

Descent ends at a saddle only along a ridge, where a symmetry or the start has kept it. These signs
decide whether a later stage, which sees negative curvature, should take a step from there.
"""

import jax.numpy as jnp
from jax import Array

from jaxtr._linalg.factor import factorise, on_diagonal
from jaxtr._problem.problem import MAX_DENSE_SIZE, Problem
from jaxtr._records.iteration import Point, work
from jaxtr._subproblems.quadratic import Dense, Quadratic
from jaxtr._subproblems.truncated_cg import truncated_cg
from jaxtr._termination.constants import SADDLE_PRODUCTS


def has_zero_slope(problem: Problem, point: Point) -> Array:
    """Whether a gradient entry is exactly zero, as on a ridge along an axis."""
    return jnp.any(_is_level(problem, point))


def is_on_a_ridge(problem: Problem, point: Point) -> Array:
    """Whether the slope is exactly zero in a variable that has not left its start or its bound.

    At the level of rounding, other entries vanish by chance. With a `gtol` the run stops short of
    that level, so every zero entry counts.
    """
    if problem.gtol is not None:
        return has_zero_slope(problem, point)
    held = point.x == problem.start
    if (box := problem.box(point.x)) is not None:
        held |= ~box.inside(jnp.zeros_like(point.x))
    return jnp.any(held & _is_level(problem, point))


def _is_level(problem: Problem, point: Point) -> Array:
    return (point.grad == 0) & (problem.bounds is None or problem.bounds[0] < problem.bounds[1])


def has_negative_curvature(
    problem: Problem, point: Point, quadratic: Quadratic
) -> tuple[Array, Array]:
    """Whether the Hessian may be indefinite among the free variables; and the `work` done."""
    free = problem.projected(point.x, point.grad) == point.grad
    if isinstance(quadratic, Dense):
        free &= jnp.any(quadratic.matrix != 0, axis=1)
        diagonal = on_diagonal(problem.size)
        raised = jnp.where(diagonal, 1 + problem.eps**0.5, 1) * quadratic.matrix
        return ~factorise(jnp.where(free & free[:, None], raised, diagonal)).positive, work()
    face = quadratic.restricted(free, jnp.zeros_like(point.x))
    found = truncated_cg(face, jnp.ones_like(point.value), 0.0, SADDLE_PRODUCTS, explore=True)
    return (found.curvature < 0) | _has_tied_variables(problem, point), work(
        products=found.products
    )


def _has_tied_variables(problem: Problem, point: Point) -> Array | bool:
    """Whether two variables have moved alike, as a network's units do if they start out equal.

    The negative curvature that would part them is often too slight for a few products to find,
    though a dense Hessian finds it.
    """
    if problem.size > MAX_DENSE_SIZE:
        return False
    sizes = jnp.abs(point.x), jnp.abs(point.x - problem.start)
    place, move = (jnp.abs(size - size[:, None]) < problem.eps**0.75 * size for size in sizes)
    return jnp.any(place & move & ~on_diagonal(problem.size))
