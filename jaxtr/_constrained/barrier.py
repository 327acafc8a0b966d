"""A primal-dual barrier method on the composite step (after Byrd, Hribar and Nocedal 1999).

Steps lower the merit `f − μ Σ log(gap) + ν ‖residual‖`, and `μ` falls whenever its barrier problem
is nearly solved. With neither bounds nor inequalities, this is trust-region SQP.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxtr._constrained import interior, phases
from jaxtr._constrained.composite import composite_step
from jaxtr._constrained.interior import Interior
from jaxtr._constrained.jacobian import Jacobian
from jaxtr._constrained.lagrangian import damped_bfgs, exact_hessian, linearise, measure
from jaxtr._constrained.model import Constrained
from jaxtr._linalg.control import cond, select, zeros_like
from jaxtr._linalg.quadratic import Dense
from jaxtr._linalg.vectors import dot, finite_or_zero, irregular, matvec, max_norm, norm
from jaxtr._records.problem import Problem
from jaxtr._records.turn import Local, Point, Step, Trial, work
from jaxtr.parts._rounding import is_negligible

FIRST_BARRIER = 0.1
# The penalty exceeds the multipliers' norm by this factor, which makes the merit exact.
PENALTY_MARGIN = 1.5
# At least this share of the fall in the penalty term is left in the predicted decrease.
FEASIBILITY_SHARE = 0.3
# A change in the merit below this share of μ does not matter to the barrier problem.
INDIFFERENCE = 1e-3


class _State(NamedTuple):
    hessian: Array
    penalty: Array
    moved: Array
    """Whether the last trial was accepted."""


@dataclass(frozen=True)
class Barrier(Constrained):
    """The model. A step's vector holds the move of `x` and then that of the slacks."""

    exact: bool
    """Whether the Hessian comes from differentiation rather than from BFGS."""

    @property
    def sees_saddles(self) -> bool:
        return self.exact

    def weights(self, point: Point) -> Array:
        return 1 / point.extra.units.constraints

    def evaluate(self, problem: Problem, x: Array) -> tuple[Point, Array]:
        x = interior.pushed_inside(problem, x)
        linear, spent = linearise(problem, x)
        bending = jnp.zeros_like(x)
        if self.exact:
            move = interior.typical_move(problem, x) * irregular(x)
            bending = finite_or_zero(jax.jvp(jax.grad(problem.value), (x,), (move,))[1])
            spent += work(1, 1, 1)
        units = interior.find_units(problem, linear, bending)
        gaps = interior.distances(problem, units, x)
        slacks = jnp.full_like(linear.ineq, interior.LEAST_FIRST_SLACK)
        limited = jnp.any(jnp.isfinite(gaps)) | (slacks.size > 0)
        barrier = jnp.where(limited, FIRST_BARRIER, jnp.zeros_like(linear.value))
        here = interior.build(linear, units, gaps, slacks, jnp.zeros_like(x), barrier)
        first = phases.with_restoration(problem, here, here.target, jnp.array(jnp.inf, x.dtype))
        return _report(problem, here)._replace(extra=first), spent

    def init(self, problem: Problem, point: Point) -> _State:
        units = point.extra.units
        hessian = jnp.diag(units.value / jnp.where(units.x > 0, units.x, 1) ** 2)
        return _State(hessian, jnp.zeros_like(point.value), jnp.array(True))

    def step(
        self,
        state: _State,
        problem: Problem,
        point: Point,
        radius: Callable[[Local], Array],
        stationary: Array,
    ) -> tuple[Step, _State, Array]:
        here: Interior = point.extra
        hessian, spent = state.hessian, work()
        if self.exact:
            multipliers = here.unscaled(here.signed_multipliers)
            hessian, spent = cond(
                state.moved,
                lambda: exact_hessian(problem, point.x, multipliers),
                lambda: (state.hessian, work()),
            )
        quadratic, residual = Dense(here.grad, here.hessian(hessian)), here.residual
        size = radius(Local(point.x, quadratic))
        composite = composite_step(*_subproblem(problem, here, quadratic), size)
        fraction = here.fraction_inside(composite.vector)
        vector = fraction * composite.vector

        slope, curvature = dot(quadratic.grad, vector), dot(vector, quadratic.product(vector))
        change = matvec(here.jacobian.matrix, vector)
        lengths = norm(residual) + norm(residual + change)
        gain = finite_or_zero(-dot(change, 2 * residual + change) / lengths)
        penalty = _penalty(problem, state, here, slope + jnp.maximum(curvature, 0) / 2, gain)
        predicted = (penalty * gain - slope - curvature / 2) * here.units.value
        length, concave = fraction * composite.length, composite.concave
        step = Step(vector * here.scale, predicted, length, size, composite.on_boundary, concave)
        return step, _State(hessian, penalty, state.moved), spent

    def advance(
        self, state: _State, problem: Problem, point: Point, step: Step
    ) -> tuple[Point, Array]:
        here: Interior = point.extra
        move, size = finite_or_zero(step.vector), problem.size
        gaps = here.gaps + interior.signed(move)
        x, offset = point.x + (here.offset + move[:size]), here.offset
        gaps, slacks = gaps[:, :size], gaps[0, size:]
        if problem.bounds is not None:
            # After a rejection nothing lands, since the functions may not be finite on a bound.
            curvature = Dense(point.grad, state.hessian).diagonal
            x, gaps, offset = phases.land(problem, here, x, gaps, curvature, allowed=state.moved)
        linear, spent = linearise(problem, x)
        there = interior.build(linear, here.units, gaps, slacks, offset, here.barrier)
        point = _report(problem, there)
        exhausted = step.predicted_decrease <= _blur(problem, state, here)
        there = phases.with_next_barrier(problem, there, exhausted)
        there = phases.with_restoration(problem, there, here.target, step.radius)
        return point._replace(extra=there), spent

    def decrease(
        self, state: _State, problem: Problem, old: Point, new: Point, step: Step
    ) -> tuple[Array, Step]:
        here, there = old.extra, new.extra
        widening = jnp.sum(jnp.where(jnp.isinf(here.gaps), 0, jnp.log(there.gaps / here.gaps)))
        gain = norm(here.residual) - norm(there.residual)
        fall = here.value - there.value + here.barrier * widening + state.penalty * gain
        # Added to both sides, this brings the ratio to 1 once neither can be resolved.
        blur = _blur(problem, state, here)
        step = step._replace(predicted_decrease=jnp.maximum(step.predicted_decrease, 0) + blur)
        return fall * here.units.value + blur, step

    def allowance(self, state: _State, point: Point, reference: Array) -> Array:
        """None: the merit changes with `μ` and `ν`, so its past values say little."""
        return jnp.zeros_like(point.value)

    def update(self, state: _State, problem: Problem, trial: Trial) -> _State:
        old, new = trial.old.extra, trial.new.extra
        hessian = state.hessian
        if not self.exact:
            multipliers = new.unscaled(new.signed_multipliers)
            learnt = damped_bfgs(hessian, old.linear, new.linear, multipliers)
            hessian = jnp.where(trial.accepted & ~new.restoring, learnt, hessian)
        # A penalty that an early point needed would hold later steps back, so it fades.
        penalty = jnp.where(old.restoring, 0, state.penalty / jnp.where(trial.accepted, 2, 1))
        return _State(hessian, penalty, trial.accepted)

    def is_stuck(self, problem: Problem, point: Point, trial: Trial) -> Array:
        old, new = trial.old.extra, trial.new.extra
        # A step of NaN counts as still, or the run would repeat it until `max_steps`.
        still = ~jnp.any(jnp.abs(trial.step.vector) > problem.eps * jnp.min(old.gaps, axis=0))
        still &= ~trial.accepted | (new.barrier == old.barrier)
        negligible = is_negligible(problem, point.x, trial.step.vector[: problem.size])
        # A constraint that is merely far away is flat too, but then the region keeps growing.
        flat = ~trial.step.on_boundary | (trial.step.radius < 1)
        infeasible = old.restoring & self.is_infeasible(problem, point, trial, flat)
        return (still & negligible) | infeasible | _is_creeping(problem, trial)


def _is_creeping(problem: Problem, trial: Trial) -> Array:
    """Whether a run with no `gtol` only creeps towards a minimum whose curvature is rounding."""
    if problem.gtol is not None:
        return jnp.array(False)
    there, eps = trial.new.extra, problem.eps
    settled = (there.barrier <= eps**2) & (max_norm(there.stationarity) <= eps)
    feasible = norm(there.residual) <= there.rounding(eps)[1] + eps**2
    tiny = jnp.all(jnp.abs(trial.displacement) <= eps**0.5 * jnp.abs(trial.new.x) + eps)
    return trial.accepted & settled & feasible & tiny


def _report(problem: Problem, here: Interior) -> Point:
    """The point as the caller sees it, where an inactive inequality has no multiplier."""
    slacks = jnp.pad(here.gaps[0, problem.size :], (here.linear.eq.size, 0))
    multipliers = here.signed_multipliers
    multipliers = jnp.where(jnp.abs(multipliers) < slacks, 0, multipliers)
    return measure(problem, here.linear, here.unscaled(multipliers))


def _subproblem(problem: Problem, here: Interior, plain: Dense) -> tuple[Dense, Jacobian, Array]:
    """The arguments of the composite step. A restoration lowers the whole merit, unconstrained."""
    matrix, residual = here.jacobian.matrix, here.residual
    penalty = phases.restoration_penalty(problem)
    merit = here.stationarity / penalty, plain.matrix / penalty + matrix.T @ matrix / norm(residual)
    constraints = here.jacobian, residual
    quadratic = Dense(*select(here.restoring, merit, (plain.grad, plain.matrix)))
    return quadratic, *select(here.restoring, zeros_like(constraints), constraints)


def _penalty(problem: Problem, state: _State, here: Interior, cost: Array, gain: Array) -> Array:
    """A penalty that makes the merit exact, and the step's `gain` outweigh its `cost`."""
    resolved = (gain > 0) & (norm(here.residual) > here.rounding(problem.eps)[1])
    needed = jnp.where(resolved, cost / ((1 - FEASIBILITY_SHARE) * gain), 0)
    floor = jnp.maximum(PENALTY_MARGIN * norm(here.signed_multipliers), norm(here.grad))
    penalty = jnp.maximum(jnp.maximum(state.penalty, needed), floor)
    # With no pull from the objective at all, the merit must still see the constraints.
    penalty = jnp.where(penalty > 0, penalty, 1)
    return jnp.where(here.restoring, phases.restoration_penalty(problem), penalty)


def _blur(problem: Problem, state: _State, here: Interior) -> Array:
    """A change in the merit that is too small to resolve, or to matter."""
    value, residual = here.rounding(problem.eps)
    blur = value + state.penalty * residual + INDIFFERENCE * here.barrier
    return blur * here.units.value + jnp.finfo(blur.dtype).tiny
