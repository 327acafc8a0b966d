"""The first point of a solve, and its units. It lies beside `x0` if a derivative fails there."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxtr._driver import sizing
from jaxtr._linalg.vectors import irregular, max_norm
from jaxtr._problem.problem import Problem
from jaxtr._problem.rounding import typical_sizes
from jaxtr._problem.units import Units
from jaxtr._records.iteration import Point, work
from jaxtr._xla.control import cond, vary, varying_axes, while_loop, zeros_like
from jaxtr.parts._model import Model

# How far from `x0` a point beside it lies, as a share of each variable's size. Nearer to the tip of
# a cone, the curvature would hold the first steps back.
BESIDE = 1e-3
# The attempts at a first point, which count down to zero: `x0` in the caller's units, `x0` in the
# units that were found, a point beside it, and `x0` again, to report what is not finite there.
IN_OWN_UNITS, IN_FOUND_UNITS, BESIDE_START = 4, 3, 2


class Start(NamedTuple):
    """The first point, the `Units` that it is in if they were looked for, and the `work` done."""

    point: Point
    work: Array
    units: Units | None


def first_point(model: Model, problem: Problem, latitude: float) -> Start:
    """Evaluate the start, in units that suit it unless `latitude` is infinite.

    The attempts count down, and end with the first that will do.
    """

    @jax.jit
    def evaluate(units: Units | None, x: Array) -> tuple[Point, Array]:
        return model.evaluate(problem.in_units(units), x)

    def attempt(carry: tuple[Array, Start]) -> tuple[Array, Start]:
        left, (point, spent, units) = carry
        here = problem.in_units(units)
        x = jnp.where(left == BESIDE_START, _beside(here, point), here.start)
        point, more = evaluate(units, x)
        may_recover = ~point.finite & ((left < IN_FOUND_UNITS) | jnp.isfinite(point.value))
        if problem.seeks_root:
            # Zero is a common start, and often one where every equation is level.
            may_recover |= (point.optimality > 0) & (max_norm(point.grad) == 0)
        onward = jnp.where(may_recover, jnp.minimum(left, IN_FOUND_UNITS) - 1, 0)
        if tries_own_units:
            unsuitable = (left == IN_OWN_UNITS) & ~sizing.are_suitable(problem, point, latitude)
            found, looking = cond(unsuitable, find_units, lambda: (here.units, work()))
            rescaled = jnp.any(found.x != problem.units.x) | (found.root != 1)
            onward = jnp.where(unsuitable & rescaled, IN_FOUND_UNITS, onward)
            more, units = more + looking, found
        return onward, Start(point, spent + more, units)

    find_units = partial(sizing.find_units, problem, latitude)
    # A barrier's first point has been moved from `x0`, and so cannot vouch for the units.
    tries_own_units = latitude < jnp.inf and not problem.has_constraints
    units, spent = sizing.own_units(problem) if tries_own_units else None, work()
    if latitude < jnp.inf and not tries_own_units:
        units, spent = find_units()
    # One loop makes every attempt, so that the objective is compiled once.
    blank = Start(zeros_like(evaluate.eval_shape(units, problem.start)[0]), spent, units)
    first = jnp.int32(IN_OWN_UNITS if tries_own_units else IN_FOUND_UNITS)
    start = vary((first, blank), varying_axes(problem.start))
    return while_loop(lambda carry: carry[0] > 0, attempt, start)[1]


def _beside(problem: Problem, point: Point) -> Array:
    """A point near `x0`: down any infinite slope, and otherwise in an arbitrary direction."""
    x, direction = problem.start, irregular(point.x)
    if (box := problem.box(x)) is not None:
        direction = jnp.where(box.blocks(direction), -direction, direction)
    direction = jnp.where(jnp.isinf(point.grad), -jnp.sign(point.grad), direction)
    return problem.move(x, BESIDE * direction * typical_sizes(problem, x))
