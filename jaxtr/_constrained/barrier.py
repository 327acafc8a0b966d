"""A primal-dual barrier method. It tries Newton's step, and falls back on a composite step.

It follows Waltz, Morales, Nocedal and Orban (2006), and Byrd, Hribar and Nocedal (1999).
Steps lower the merit `f − μ Σ log(gap) + ν ‖residual‖`, where a gap is the distance to a bound, `μ`
is the barrier parameter and `ν` the penalty. `μ` falls whenever its barrier problem is nearly
solved. With neither bounds nor inequalities, this is trust-region SQP.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtr._constrained import interior, phases, starts
from jaxtr._constrained.composite import Move, composite_step
from jaxtr._constrained.direct import Direct, direct_step
from jaxtr._constrained.interior import Interior
from jaxtr._constrained.kkt.interface import KKTSolver
from jaxtr._constrained.lagrangian import damped_bfgs, linearise, measure
from jaxtr._linalg.matrices import Symmetric
from jaxtr._linalg.vectors import after, dot, finite_or_zero, halves, max_norm, norm
from jaxtr._problem.problem import Problem
from jaxtr._problem.rounding import is_negligible, is_tiny
from jaxtr._records.algebra import Algebra
from jaxtr._records.iteration import Local, Point, Step, Trial, work
from jaxtr._subproblems.quadratic import Operator
from jaxtr._termination.constants import FEASIBLE, STATIONARY
from jaxtr._termination.kkt import is_infeasible, is_nearly_solved, meets_constraints
from jaxtr._xla.control import cond, select
from jaxtr._xla.reductions import total
from jaxtr.parts._model import Model

# The penalty exceeds the multipliers' norm by this factor, which makes the merit exact.
PENALTY_MARGIN = 1.5
# At least this share of the fall in the penalty term is left in the predicted decrease.
FEASIBILITY_SHARE = 0.3
# A change in the merit below this share of μ does not matter to the barrier problem.
NEGLIGIBLE_CHANGE = 1e-3
# A point is near a solution if its error is below this share of the gradient and multipliers.
NEAR_SOLUTION = 0.3
# The Hessian's shift is divided by this at each accepted step.
SHIFT_DECAY = 4


class _BarrierState(NamedTuple):
    hessian: Symmetric
    penalty: Array
    moved: Array
    """Whether the last trial was accepted."""
    direct: Direct
    """The record of the last direct step, which says whether that step was used."""
    shift: Array
    """What is added to the Hessian's diagonal in `x`. See `_next_shift`."""


@dataclass(frozen=True)
class Barrier(Model):
    """The barrier method as a `Model`. A step's vector holds the move of `x`, then the slacks'.

    A point's `extra` is its `Interior`.
    """

    exact: bool
    """Whether the Hessian comes from differentiation rather than from BFGS."""
    kkt: KKTSolver

    @property
    def algebra(self) -> Algebra:
        return self.kkt.algebra

    def check(self, problem: Problem) -> None:
        self.kkt.check(problem)

    @property
    def sees_saddles(self) -> bool:
        return self.exact

    def evaluate(self, problem: Problem, x: Array) -> tuple[Point, Array]:
        here, spent = starts.first_point(self.kkt, problem, x, self.exact)
        if problem.warm_start is not None:
            return _reported_point(problem, here)._replace(extra=here), spent
        multipliers, duals, newton = interior.estimated(self.kkt, here, stabilise=False)
        here, far = here._replace(multipliers=multipliers, duals=duals), jnp.array(jnp.inf, x.dtype)
        first = phases.with_restoration(problem, here, newton, here.target, far, may_begin=True)
        return _reported_point(problem, here)._replace(extra=first), spent

    def init(self, problem: Problem, point: Point) -> _BarrierState:
        here, zero = point.extra, jnp.zeros_like(point.value)
        diagonal = here.sizes.value / jnp.where(here.sizes.x > 0, here.sizes.x, 1) ** 2
        direct = Direct(jnp.array(False), zero, here.multipliers, here.duals)
        return _BarrierState(
            self.kkt.diagonal_matrix(diagonal), zero, jnp.array(True), direct, zero
        )

    def step(
        self,
        state: _BarrierState,
        problem: Problem,
        point: Point,
        radius: Callable[[Local], Array],
        stationary: Array,
    ) -> tuple[Step, _BarrierState, Array]:
        here: Interior = point.extra
        hessian, spent = self._hessian(state, problem, here)
        # A restoration divides the merit by its huge penalty, and treats the constraints as soft:
        # they become part of the curvature.
        residual, restoring = here.residual, here.restoring
        divisor = jnp.where(
            restoring, phases.restoration_penalty(problem), jnp.ones_like(point.value)
        )
        curvature = here.hessian(hessian, divisor, state.shift)
        system = self.kkt.system(here.jacobian, curvature, restoring * norm(residual))
        grad = jnp.where(restoring, here.stationarity / divisor, here.grad)
        quadratic = Operator(grad, curvature.times)
        size = radius(Local(point.x, quadratic))

        def safeguard() -> Move:
            move = composite_step(
                self.kkt, system, quadratic, here.jacobian, residual, size, restoring
            )
            fraction = here.fraction_inside(move.vector)
            return move._replace(vector=fraction * move.vector, length=fraction * move.length)

        newton, direct = direct_step(problem, system, here, size)
        direct = direct._replace(usable=direct.usable & ~restoring)
        vector, length, on_boundary, concave = cond(direct.usable, lambda: newton, safeguard)

        # `gain` is the fall in the linearised violation, in a form that does not cancel, and `cost`
        # is the rise in the barrier function.
        slope, second_order = dot(here.grad, vector), divisor * dot(vector, curvature.times(vector))
        change = here.jacobian.times(vector)
        lengths = norm(residual) + norm(residual + change)
        gain = finite_or_zero(-dot(change, 2 * residual + change) / lengths)
        cost = (
            slope + jnp.maximum(second_order, 0) / 2 + direct.usable * _barrier_excess(here, vector)
        )
        penalty = _penalty(problem, state, here, cost, gain)
        predicted = (penalty * gain - slope - second_order / 2) * here.sizes.value
        step = Step(vector * here.scale, predicted, length, size, on_boundary, concave)
        return step, state._replace(hessian=hessian, penalty=penalty, direct=direct), spent

    def _hessian(
        self, state: _BarrierState, problem: Problem, here: Interior
    ) -> tuple[Symmetric, Array]:
        """The Hessian of the Lagrangian, and the `work` done. It is reused after a rejection."""
        if not self.exact:
            return state.hessian, work()
        multipliers = here.unscaled(here.signed_multipliers)
        spent = work(1, 1, self.kkt.passes(problem))
        return cond(
            state.moved,
            lambda: (self.kkt.hessian(problem, here.linear.x, multipliers), spent),
            lambda: (state.hessian, work()),
        )

    def advance(
        self, state: _BarrierState, problem: Problem, point: Point, step: Step
    ) -> tuple[Point, Array]:
        here: Interior = point.extra
        move, size, direct = finite_or_zero(step.vector), problem.size, state.direct
        gaps = here.gaps + interior.signed(move)
        x, offset = point.x + (here.offset + move[:size]), here.offset
        gaps, slacks = gaps[:, :size], after(gaps[0], size)
        if problem.bounds is not None:
            # After a rejection no variable lands on a bound, where the functions may not be finite.
            curvature = state.hessian.diagonal
            x, gaps, offset = phases.land(problem, here, x, gaps, curvature, allowed=state.moved)
        linear, spent = linearise(self.kkt, problem, x)
        there = interior.build(self.kkt, linear, here.sizes, gaps, slacks, offset, here.barrier)
        carried = there.with_duals(direct.multipliers, direct.duals * there.gaps / here.gaps)
        # Where an equality's gradient vanishes, its multiplier grows without limit, and Newton's
        # update lags behind it. The least-squares estimate is then used.
        runaway = max_norm(halves(direct.multipliers, problem.equalities)[0]) > problem.eps**-0.5
        multipliers, duals, newton = self.kkt.either(
            ~direct.usable | runaway,
            lambda: interior.estimated(self.kkt, there, stabilise=~direct.usable),
            lambda: (carried.multipliers, carried.duals, jnp.zeros_like(there.scale)),
        )
        there = there._replace(multipliers=multipliers, duals=duals)
        point = _reported_point(problem, there)
        exhausted = step.predicted_decrease <= _merit_tolerance(problem, state, here)
        there = phases.with_next_barrier(problem, there, direct, newton, exhausted)
        there = phases.with_raised_barrier(there, direct, step.on_boundary)
        there = phases.with_restoration(
            problem, there, newton, here.target, step.radius, may_begin=~direct.usable
        )
        return point._replace(extra=there), spent

    def decrease(
        self, state: _BarrierState, problem: Problem, old: Point, new: Point, step: Step
    ) -> tuple[Array, Step]:
        here, there = old.extra, new.extra
        log_change = total(jnp.where(jnp.isinf(here.gaps), 0, jnp.log(there.gaps / here.gaps)))
        log_change -= total(there.damping - here.damping)
        gain = norm(here.residual) - norm(there.residual)
        fall = here.value - there.value + here.barrier * log_change + state.penalty * gain
        # Adding this to the actual and the predicted decrease brings their ratio to 1 once both are
        # too small to resolve.
        tolerance = _merit_tolerance(problem, state, here)
        step = step._replace(predicted_decrease=jnp.maximum(step.predicted_decrease, 0) + tolerance)
        return fall * here.sizes.value + tolerance, step

    def merit(self, point: Point) -> Array:
        """The merit's three terms. The reference averages each alone, since `μ` and `ν` change."""
        here = point.extra
        logs = total(jnp.where(jnp.isinf(here.gaps), 0, jnp.log(here.gaps)) - here.damping)
        return jnp.stack([here.value, logs, norm(here.residual)])

    def allowance(self, state: _BarrierState, point: Point, reference: Array) -> Array:
        """How far the merit may rise. A composite step is the safeguard, so it must descend."""
        here, (value, logs, violation) = point.extra, reference - self.merit(point)
        rise = (value - here.barrier * logs + state.penalty * violation) * here.sizes.value
        return jnp.where(state.direct.usable, rise, 0)

    def update(self, state: _BarrierState, problem: Problem, trial: Trial) -> _BarrierState:
        old, new = trial.old.extra, trial.new.extra
        hessian = state.hessian
        if not self.exact:
            multipliers = new.unscaled(new.signed_multipliers)
            learnt = damped_bfgs(hessian, old.linear, new.linear, multipliers)
            hessian = select(trial.accepted & ~new.restoring, learnt, hessian)
        # A penalty that an early point needed would hold later steps back, so it is halved at each
        # accepted step.
        penalty = jnp.where(old.restoring, 0, state.penalty / jnp.where(trial.accepted, 2, 1))
        return _BarrierState(
            hessian, penalty, trial.accepted, state.direct, _next_shift(state, trial)
        )

    def is_stuck(self, problem: Problem, point: Point, trial: Trial) -> Array:
        old, new = trial.old.extra, trial.new.extra
        # A step of NaN counts as no move, or the run would repeat it until `max_steps`.
        still = ~jnp.any(jnp.abs(trial.step.vector) > problem.eps * jnp.min(old.gaps, axis=0))
        still &= ~trial.accepted | (new.barrier == old.barrier)
        negligible = is_negligible(problem, point.x, trial.step.vector[: problem.size])
        # A constraint that is merely far away also has a flat violation, but then the trust region
        # keeps growing.
        flat = ~trial.step.on_boundary | (trial.step.radius < 1)
        infeasible = old.restoring & is_infeasible(problem, point, trial, flat)
        return (still & negligible) | infeasible | _has_slowed(problem, point, trial)


def _next_shift(state: _BarrierState, trial: Trial) -> Array:
    """The Hessian's shift for the next step: the KKT error, after a rejection near a solution.

    Along a family of solutions, as under a symmetry, the curvature is about as small as the error.
    Steps then run along the family to the radius, and are rejected. A shift as large as the error
    stops that, and vanishes fast enough to keep Newton's rate.
    """
    here = trial.old.extra
    error = max_norm(here.stationarity) + max_norm(here.multipliers) * max_norm(here.residual)
    # Dependent constraints can have huge multipliers, beside which any error looks small.
    near = error < NEAR_SOLUTION * jnp.minimum(max_norm(here.multipliers), max_norm(here.grad))
    overshot = trial.step.on_boundary & ~here.restoring & near
    return jnp.where(
        trial.accepted, state.shift / SHIFT_DECAY, jnp.where(overshot, error, state.shift)
    )


def _has_slowed(problem: Problem, point: Point, trial: Trial) -> Array:
    """Whether a run with no `gtol` has slowed at a point that inexact derivatives would explain."""
    if problem.gtol is not None:
        return jnp.array(False)
    slow = ~(trial.new.optimality < trial.old.optimality / 2) & ~trial.step.concave
    # Where every multiplier is zero, no terms cancel, and only the start gives the error a scale.
    here = point.extra
    flat = (max_norm(here.stationarity) <= problem.eps**FEASIBLE) & (here.barrier <= problem.eps**2)
    # `stationarity` is scaled by the gaps, which hides the gradient of a variable that is very near
    # a bound. So the unscaled optimality must be small too.
    flat &= point.optimality * max_norm(here.sizes.x) <= problem.eps**STATIONARY * here.sizes.value
    flat &= trial.accepted & is_tiny(problem, point.x, trial.displacement)
    return slow & (flat | is_nearly_solved(problem, point)) & meets_constraints(problem, point)


def _reported_point(problem: Problem, here: Interior) -> Point:
    """The point as the caller sees it, where an inactive inequality has no multiplier."""
    slacks = jnp.pad(here.slacks, (here.linear.eq.size, 0))
    multipliers = here.signed_multipliers
    # Steps only ever shrink the multipliers of a flat objective, whose true ones are zero.
    inactive = (jnp.abs(multipliers) < slacks) | (max_norm(here.linear.grad) == 0)
    multipliers = jnp.where(inactive, 0, multipliers)
    point = measure(problem, here.linear, here.unscaled(multipliers))
    return point._replace(barrier=here.barrier * here.sizes.value)


def _barrier_excess(here: Interior, vector: Array) -> Array:
    """How much more the logarithmic terms rise along a step than their quadratic model does."""
    changes = here.rates * vector
    exact = here.barrier * (changes - jnp.log1p(changes))
    return jnp.maximum(total(exact - here.duals * changes**2 / 2), 0)


def _penalty(
    problem: Problem, state: _BarrierState, here: Interior, cost: Array, gain: Array
) -> Array:
    """A penalty that makes the merit exact, and the step's `gain` outweigh its `cost`."""
    resolved = (gain > 0) & (norm(here.residual) > here.rounding(problem.eps)[1])
    needed = jnp.where(resolved, cost / ((1 - FEASIBILITY_SHARE) * gain), 0)
    floor = jnp.maximum(PENALTY_MARGIN * norm(here.signed_multipliers), norm(here.grad))
    penalty = jnp.maximum(jnp.maximum(state.penalty, needed), floor)
    # If the objective is constant the penalty is zero so far, but the merit must see the
    # constraints.
    penalty = jnp.where(penalty > 0, penalty, 1)
    return jnp.where(here.restoring, phases.restoration_penalty(problem), penalty)


def _merit_tolerance(problem: Problem, state: _BarrierState, here: Interior) -> Array:
    """The size of a change in the merit that is too small to resolve, or to matter."""
    value, residual = here.rounding(problem.eps)
    tolerance = value + state.penalty * residual + NEGLIGIBLE_CHANGE * here.barrier
    return tolerance * here.sizes.value + jnp.finfo(tolerance.dtype).tiny
