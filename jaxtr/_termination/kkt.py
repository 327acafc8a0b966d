"""The first-order conditions under `eq` or `ineq`, relative to the terms that cancel in them.

A point's `extra` has its `Linearisation` as `linear`; the constraints' `weights` in the merit;
their `first_sizes`, at the start, or else infinity; and a `value_unit`, or else `None`.
"""

import jax.numpy as jnp
from jax import Array

from jaxtr._linalg.vectors import dot, halves, max_norm, norm
from jaxtr._problem.problem import Problem, violations
from jaxtr._problem.rounding import too_close_to_tell
from jaxtr._problem.units import Units
from jaxtr._records.iteration import Multipliers, Point, Trial
from jaxtr._termination.constants import (
    FEASIBLE,
    HOPELESS,
    IDLE,
    MAX_CANCELLATION,
    STATIONARY,
    TIGHT,
)
from jaxtr._xla.reductions import total


def errors(
    problem: Problem, slopes: Array, slackness: Array, eq: Array, ineq: Array
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    """The optimality and the violation, in the problem's units and then in the caller's."""

    def times(units: Units) -> tuple[Array, Array]:
        violation = max_norm(violations(eq * units.eq, ineq * units.ineq))
        if problem.bounds is not None:
            crossing = jnp.maximum(problem.bounds[0] - problem.bounds[1], 0)
            violation = jnp.maximum(violation, max_norm(crossing * units.x))
        return jnp.maximum(max_norm(units.gradient(slopes)), units.value(slackness)), violation

    return times(Units()), times(problem.units)


def is_better(problem: Problem, point: Point, best: Point) -> Array:
    """Whether `point` beats `best`: by value if both are feasible, or else by violation."""
    assert point.violation is not None and best.violation is not None
    feasible = is_feasible(problem, point)
    # The best point keeps no Jacobian, so it is held to this point's tolerance.
    rival = best.violation <= jnp.maximum(point.violation, max_norm(_allowed(problem, point)))
    return jnp.where(
        feasible, ~rival | (point.value <= best.value), point.violation < best.violation
    )


def is_tight(problem: Problem, point: Point) -> Array:
    """Whether the conditions hold so nearly that only rounding is left."""
    stationary = jnp.all(_unexplained(problem, point, problem.eps**TIGHT, problem.eps) == 0)
    return stationary & meets_constraints(problem, point, TIGHT)


def unexplained_slope(problem: Problem, point: Point) -> tuple[Array, Array]:
    """Return the Lagrangian's gradient beyond rounding, and whether the constraints hold."""
    rest = _unexplained(problem, point, problem.eps**STATIONARY, problem.eps**STATIONARY)
    if (box := problem.box(point.x)) is not None:
        # The least barrier parameter holds a variable this near to its bound, which counts as on
        # it.
        gaps = jnp.where(rest > 0, -box.lower, box.upper)
        rest = jnp.where(gaps <= problem.eps**1.75, 0, rest)
    # Multipliers that hardly shrink the gradient are rounding errors, which they would spread to
    # every variable. The plain projected gradient is then used.
    plain = problem.projected(point.x, point.grad)
    idle = max_norm(plain) <= IDLE * max_norm(rest)
    met = jnp.where(idle, is_feasible(problem, point), meets_constraints(problem, point))
    return jnp.where(idle, plain, rest), met


def is_infeasible(problem: Problem, point: Point, trial: Trial, flat: Array) -> Array:
    """Whether the violation is at a minimum above zero, as a step has just confirmed."""
    before, after = (norm(_violations(end)) for end in (trial.old, trial.new))
    unchanged = jnp.abs(after - before) <= problem.eps**TIGHT * before
    return is_violation_stationary(problem, point, flat) & unchanged & ~trial.step.concave


def is_violation_stationary(problem: Problem, point: Point, flat: Array | bool) -> Array:
    """Whether the point is infeasible, and no move within the bounds lowers the violation.

    That is so where the gradients of the violated constraints cancel or, if `flat`, where they all
    but vanish.
    """
    jacobian, misses = point.extra.linear.jacobian, _violations(point)
    pulls, typical = point.extra.weights * misses, _typical(point.x)
    grad = jacobian.rmatvec(pulls)
    room, box = typical, problem.box(point.x)
    if box is not None:
        room = jnp.minimum(typical, jnp.where(grad > 0, -box.lower, box.upper))
    cancelling = problem.eps**STATIONARY * typical * jacobian.sizes.rmatvec(jnp.abs(pulls))
    fading = problem.eps**HOPELESS * flat * dot(misses, misses)
    return ~is_feasible(problem, point) & jnp.all(jnp.abs(grad) * room <= cancelling + fading)


def against_start(problem: Problem, last: Point, best: Point) -> tuple[Point, Array, Array]:
    """Compare a run's last and best points with its start, as the caller gave that.

    Return the start; whether it is feasible and clearly lower than `last`; and whether it is
    feasible and better than `best`. A barrier method moves the start off its bounds, and may climb
    from there to another minimum.
    """
    start = _start_as_it_is(problem)._replace(barrier=best.barrier)
    assert last.violation is not None and best.violation is not None
    assert start.violation is not None and start.reported is not None
    usable = jnp.isfinite(start.value) & (
        start.violation <= 4 * problem.eps * max_norm(start.x)
        if problem.gtol is None
        else start.reported[1] <= problem.gtol
    )

    # A solution may lie above another by what its tolerances leave open.
    slack = last.optimality * (total(jnp.abs(last.x - start.x)) + problem.rows)
    slack += total(jnp.abs(_multipliers(last))) * (start.violation + last.violation)
    lower = ~too_close_to_tell(problem, start.value, last.value - start.value - slack)
    # The best point keeps no Jacobian, so it is held to the last point's tolerance.
    feasible = best.violation <= max_norm(_allowed(problem, last))
    return start, usable & lower, usable & ~(feasible & (best.value <= start.value))


def _violations(point: Point) -> Array:
    return point.extra.weights * point.extra.linear.violations


def _start_as_it_is(problem: Problem) -> Point:
    """Evaluate the start before it is moved off its bounds. Only the bounds get multipliers."""
    x = problem.start
    value, grad = problem.value_and_grad(x)
    eq, ineq = halves(problem.constraints(x), problem.equalities)
    free = problem.projected(x, grad)
    forces = Multipliers(0 * eq, 0 * ineq, jnp.maximum(grad - free, 0), jnp.maximum(free - grad, 0))
    own, reported = errors(problem, free, 0 * value, eq, ineq)
    return Point(x, value, grad, *own, forces, reported=reported)


def _typical(x: Array) -> Array:
    return jnp.maximum(jnp.abs(x), 1)


def _magnitude(problem: Problem, x: Array) -> Array:
    """The size of each entry, for tolerances. A low floor keeps them strict for tiny variables."""
    return jnp.maximum(jnp.abs(x), 0.01 * problem.floor)


def _multipliers(point: Point) -> Array:
    assert point.multipliers is not None
    return jnp.concatenate([point.multipliers.eq, point.multipliers.ineq])


def _sensitivity(problem: Problem, point: Point) -> Array:
    """How much each constraint changes when `x` changes by its own size.

    The floor of `_magnitude` counts for no more than the constraint's size at the start. Or else a
    tiny variable, times one that has run away, would excuse any violation.
    """
    sizes = point.extra.linear.jacobian.sizes
    own = sizes.times(jnp.abs(point.x))
    return jnp.minimum(sizes.times(_magnitude(problem, point.x)), own + point.extra.first_sizes)


def _allowed(problem: Problem, point: Point) -> Array:
    """The violation of each constraint that is within `gtol`, or that rounding explains."""
    rounding = problem.eps**FEASIBLE * _sensitivity(problem, point)
    if problem.gtol is None:
        return rounding
    rows = problem.units.rows
    return jnp.maximum(rounding, problem.gtol / (1 if rows is None else jnp.concatenate(rows)))


def is_feasible(problem: Problem, point: Point) -> Array:
    """Whether each violation is within `gtol`, or is explained by rounding."""
    return jnp.all(jnp.abs(point.extra.linear.violations) <= _allowed(problem, point))


def meets_constraints(problem: Problem, point: Point, power: float = FEASIBLE) -> Array:
    """Whether every constraint holds, and each one that has a multiplier holds as an equation."""
    linear = point.extra.linear
    misses = jnp.where(_multipliers(point) == 0, linear.violations, linear.constraints)
    return jnp.all(jnp.abs(misses) <= problem.eps**power * _sensitivity(problem, point))


def is_nearly_solved(problem: Problem, point: Point) -> Array:
    """Whether the Lagrangian's gradient is as small as derivatives by differences would allow."""
    tolerance = problem.eps**FEASIBLE
    return jnp.all(_unexplained(problem, point, tolerance, tolerance) == 0)


def _unexplained(problem: Problem, point: Point, own: float, shared: float) -> Array:
    """The Lagrangian's projected gradient, with zero for each entry that is small enough.

    That is a share `own` of the entry's terms, plus a share `shared` of the objective's steepest
    slope, whose rounding the multipliers carry into every entry.
    """
    linear, multipliers = point.extra.linear, _multipliers(point)
    grad = problem.projected(point.x, linear.lagrangian_grad(multipliers))
    slope = max_norm(linear.grad * _magnitude(problem, point.x)) / _typical(point.x)
    terms = jnp.minimum(linear.term_sizes(multipliers), MAX_CANCELLATION * max_norm(linear.grad))
    return jnp.where(jnp.abs(grad) <= own * terms + shared * slope, 0, grad)
