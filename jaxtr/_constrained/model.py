"""What the constrained models share: the tests that end a run."""

from dataclasses import dataclass, replace

import jax.numpy as jnp
from jax import Array

from jaxtr._constrained.lagrangian import violations
from jaxtr._linalg.vectors import dot, halves, max_norm, norm
from jaxtr._problem.problem import Problem
from jaxtr._problem.rounding import too_close_to_tell
from jaxtr._records.iteration import Multipliers, Point, Trial, work
from jaxtr._records.status import Status
from jaxtr._xla.reductions import total
from jaxtr.parts._model import Model
from jaxtr.parts._verdict import explained_by_rounding

# Tolerances, as powers of epsilon, relative to the terms that cancel in each condition. With no
# `gtol`, a run stops at once on meeting the tight one. The others judge a run that has stalled:
# loose enough for derivatives by differences, and the last for a violation that only fades.
TIGHT = 0.75
FEASIBLE = 0.6
STATIONARY = 0.5
HOPELESS = 0.25
# Terms count up to this many times the gradient, so that huge multipliers loosen no test.
MAX_CANCELLATION = 100
# Multipliers are idle if they shrink the gradient by no more than this factor.
IDLE = 10


@dataclass(frozen=True)
class Constrained(Model):
    """A model whose points keep their `Linearisation` in `extra.linear`.

    `extra.first_sizes` has the constraints' sizes at the start, or infinity if those are not kept.
    """

    def weights(self, point: Point) -> Array | float:
        """What each constraint is multiplied by in the merit."""
        return 1.0

    def is_better(self, problem: Problem, point: Point, best: Point) -> Array:
        """The lower of two feasible points, or else the one that is nearer to feasible."""
        assert point.violation is not None and best.violation is not None
        feasible = _is_feasible(problem, point)
        # The best point keeps no Jacobian, so it is held to this point's tolerance.
        rival = best.violation <= jnp.maximum(point.violation, max_norm(_allowed(problem, point)))
        return jnp.where(
            feasible, ~rival | (point.value <= best.value), point.violation < best.violation
        )

    def has_converged(self, problem: Problem, point: Point) -> Array:
        if problem.gtol is not None or point.extra is None:
            return super().has_converged(problem, point)
        tolerance = problem.eps**TIGHT
        stationary = jnp.all(_unexplained(problem, point, tolerance, problem.eps) == 0)
        return stationary & meets_constraints(problem, point, TIGHT)

    def is_infeasible(self, problem: Problem, point: Point, trial: Trial, flat: Array) -> Array:
        """Whether the violation is at a minimum above zero, as a step has just confirmed."""
        before, after = (norm(self._violations(end)) for end in (trial.old, trial.new))
        unchanged = jnp.abs(after - before) <= problem.eps**TIGHT * before
        return self._is_hopeless(problem, point, flat) & unchanged & ~trial.step.concave

    def verdict(self, problem: Problem, point: Point, stuck: Array) -> tuple[Array, Array]:
        hopeless = self._is_hopeless(problem, point, flat=True)
        status = jnp.where(hopeless, Status.INFEASIBLE, Status.STALLED).astype(jnp.int32)
        if problem.gtol is not None:
            return status, work()
        rest = _unexplained(problem, point, problem.eps**STATIONARY, problem.eps**STATIONARY)
        if (box := problem.box(point.x)) is not None:
            # The least barrier keeps a variable that cannot land about this far from its bound.
            gaps = jnp.where(rest > 0, -box.lower, box.upper)
            rest = jnp.where(gaps <= problem.eps**1.75, 0, rest)
        # Multipliers that explain little are rounding, which they spread to every variable.
        plain = problem.projected(point.x, point.grad)
        idle = max_norm(plain) <= IDLE * max_norm(rest)
        rest = jnp.where(idle, plain, rest)
        met = jnp.where(idle, _is_feasible(problem, point), meets_constraints(problem, point))
        # Only the objective's curvature may excuse the rest: huge multipliers would excuse all.
        tilted = replace(problem, value=lambda x: problem.value(x) - dot(point.grad - rest, x))
        explained, probes = explained_by_rounding(tilted, point._replace(grad=rest), stuck & met)
        status = jnp.where(met & explained, jnp.int32(Status.CONVERGED), status)
        return status, probes * work(problem.values_per_gradient, 1)

    def undercut(
        self, problem: Problem, last: Point, answer: Point, converged: Array
    ) -> tuple[Array, Point, Array]:
        start = _start_as_it_is(problem)._replace(barrier=answer.barrier)
        assert answer.violation is not None and start.violation is not None
        strictly = 4 * problem.eps * max_norm(start.x) if problem.gtol is None else problem.gtol
        usable = jnp.isfinite(start.value) & (start.violation <= strictly)

        # A solution may lie above another by what its tolerances leave open.
        moved = (answer.x - start.x) * problem.units
        slack = answer.optimality * (total(jnp.abs(moved)) + problem.rows)
        slack += total(jnp.abs(_multipliers(answer))) * (start.violation + answer.violation)
        rise = answer.value - start.value - slack
        higher = ~too_close_to_tell(problem, start.value, rise)
        # The answer keeps no Jacobian, so it is held to the last point's tolerance.
        feasible = answer.violation <= max_norm(_allowed(problem, last))
        worse = jnp.where(converged, higher, ~(feasible & (answer.value <= start.value)))
        return worse & usable, start, work(problem.values_per_gradient, 1)

    def _violations(self, point: Point) -> Array:
        return self.weights(point) * point.extra.linear.violations

    def _is_hopeless(self, problem: Problem, point: Point, flat: Array | bool) -> Array:
        """Whether the point is infeasible, and no move within the bounds lowers the violation.

        That is so where the constraints' pulls cancel or, if `flat`, where they fade away.
        """
        jacobian, errors = point.extra.linear.jacobian, self._violations(point)
        pulls, typical = self.weights(point) * errors, _typical(point.x)
        grad = jacobian.rmatvec(pulls)
        room, box = typical, problem.box(point.x)
        if box is not None:
            room = jnp.minimum(typical, jnp.where(grad > 0, -box.lower, box.upper))
        cancelling = problem.eps**STATIONARY * typical * jacobian.sizes.rmatvec(jnp.abs(pulls))
        fading = problem.eps**HOPELESS * flat * dot(errors, errors)
        return ~_is_feasible(problem, point) & jnp.all(jnp.abs(grad) * room <= cancelling + fading)


def _start_as_it_is(problem: Problem) -> Point:
    """Before it is moved off its bounds, and with no multipliers but theirs."""
    x = problem.start
    value, grad = problem.value_and_grad(x)
    eq, ineq = halves(problem.constraints(x), problem.equalities)
    violation = max_norm(violations(eq, ineq))
    free = problem.projected(x, grad)
    forces = Multipliers(0 * eq, 0 * ineq, jnp.maximum(grad - free, 0), jnp.maximum(free - grad, 0))
    return Point(x, value, grad, problem.measure(free), violation, forces)


def _typical(x: Array) -> Array:
    return jnp.maximum(jnp.abs(x), 1)


def _magnitude(x: Array) -> Array:
    """The size of each entry, for tolerances. A low floor keeps them strict for tiny variables."""
    return jnp.maximum(jnp.abs(x), 0.01)


def _multipliers(point: Point) -> Array:
    assert point.multipliers is not None
    return jnp.concatenate([point.multipliers.eq, point.multipliers.ineq])


def _sensitivity(point: Point) -> Array:
    """How much each constraint changes when `x` changes by its own size.

    The floor of `_magnitude` counts for no more than the constraint's size at the start. Or else a
    tiny variable, times one that has run away, would excuse any violation.
    """
    sizes = point.extra.linear.jacobian.sizes
    own = sizes.times(jnp.abs(point.x))
    return jnp.minimum(sizes.times(_magnitude(point.x)), own + point.extra.first_sizes)


def _allowed(problem: Problem, point: Point) -> Array:
    """The violation of each constraint that is within `gtol`, or that rounding explains."""
    rounding = problem.eps**FEASIBLE * _sensitivity(point)
    return rounding if problem.gtol is None else jnp.maximum(rounding, problem.gtol)


def _is_feasible(problem: Problem, point: Point) -> Array:
    return jnp.all(jnp.abs(point.extra.linear.violations) <= _allowed(problem, point))


def meets_constraints(problem: Problem, point: Point, power: float = FEASIBLE) -> Array:
    """Whether every constraint holds, and each one that has a multiplier holds as an equation."""
    linear = point.extra.linear
    errors = jnp.where(_multipliers(point) == 0, linear.violations, linear.constraints)
    return jnp.all(jnp.abs(errors) <= problem.eps**power * _sensitivity(point))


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
    slope = max_norm(linear.grad * _magnitude(point.x)) / _typical(point.x)
    terms = jnp.minimum(linear.term_sizes(multipliers), MAX_CANCELLATION * max_norm(linear.grad))
    return jnp.where(jnp.abs(grad) <= own * terms + shared * slope, 0, grad)
