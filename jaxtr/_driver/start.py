"""The first point of a solve: `x0`, or one beside it if only a derivative is not finite there."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxtr._linalg.vectors import irregular
from jaxtr._problem.problem import Problem
from jaxtr._problem.rounding import typical_sizes
from jaxtr._records.iteration import Point
from jaxtr._xla.control import while_loop, zeros_like
from jaxtr.parts._model import Model

# How far beside it, as a share of each variable's size. Nearer to the tip of a cone, the curvature
# would hold the first steps back.
BESIDE = 1e-3


def first_point(model: Model, problem: Problem) -> tuple[Point, Array]:
    """Return it and the `work` done. If neither is finite, it is `x0`."""
    evaluate, start = jax.jit(partial(model.evaluate, problem)), problem.start

    def attempt(carry: tuple[Array, Array, Point, Array]) -> tuple[Array, Array, Point, Array]:
        left, x, _, spent = carry
        point, more = evaluate(x)
        hopeful = ~point.finite & ((left < 3) | jnp.isfinite(point.value))
        onward = jnp.where(left == 3, _beside(problem, point), start)
        return jnp.where(hopeful, left - 1, 0), onward, point, spent + more

    # One loop makes all three attempts, so that the objective is compiled once.
    first: Any = jnp.int32(3), start, *zeros_like(evaluate.eval_shape(start))
    return while_loop(lambda carry: carry[0] > 0, attempt, first)[2:]


def _beside(problem: Problem, point: Point) -> Array:
    """Down any infinite slope, and otherwise in no particular direction."""
    x, direction = problem.start, irregular(point.x)
    if (box := problem.box(x)) is not None:
        direction = jnp.where(box.blocks(direction), -direction, direction)
    direction = jnp.where(jnp.isinf(point.grad), -jnp.sign(point.grad), direction)
    return problem.move(x, BESIDE * direction * typical_sizes(problem, x))
