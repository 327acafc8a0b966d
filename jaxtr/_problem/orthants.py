"""An L1 term, as bounds.

Within an orthant `Σ λ|x|` is linear, so the problem is a smooth one with bounds at zero. Each step
is taken in the orthant that the least subgradient points into (Andrew and Gao 2007). So any method
that takes bounds takes the term, and a variable that meets zero lands on it exactly.
"""

from dataclasses import replace

import jax.numpy as jnp

from jaxtr._problem.problem import Problem
from jaxtr._records.iteration import Point


def entered(problem: Problem, point: Point) -> tuple[Problem, Point]:
    """Restrict the problem to the orthant of the next step, in which it is smooth.

    Also return the point with its gradient in that orthant. With no L1 term, neither changes.
    """
    if problem.l1 is None:
        return problem, point
    assert problem.bounds is not None
    heading = jnp.where(point.x == 0, -problem.projected(point.x, point.grad), point.x)
    signs, (lower, upper) = jnp.sign(heading), problem.bounds
    bounds = (
        jnp.where((problem.l1 > 0) & (signs >= 0), jnp.maximum(lower, 0), lower),
        jnp.where((problem.l1 > 0) & (signs <= 0), jnp.minimum(upper, 0), upper),
    )
    smooth = replace(problem, bounds=bounds, signs=signs)
    return smooth, point._replace(grad=point.grad + smooth.slopes_at_zero(point.x))


def left(smooth: Problem, point: Point, problem: Problem) -> Point:
    """Undo `entered` for a point: give it the gradient and optimality of the whole `problem`."""
    if smooth.signs is None:
        return point
    grad = point.grad - smooth.slopes_at_zero(point.x)
    return point._replace(grad=grad, optimality=problem.measure(problem.projected(point.x, grad)))
