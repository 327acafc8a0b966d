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

from jaxtr._constrained import interior
from jaxtr._constrained.composite import composite_step
from jaxtr._constrained.interior import Interior
from jaxtr._constrained.lagrangian import DampedBFGS, ExactHessian, linearise, measure
from jaxtr._constrained.model import Constrained
from jaxtr._linalg.control import cond
from jaxtr._linalg.quadratic import Dense
from jaxtr._linalg.vectors import dot, finite_or_zero, irregular, matvec, max_norm, norm, vecmat
from jaxtr.parts._problem import Problem
from jaxtr.parts._records import Local, Point, Step, Trial, work
from jaxtr.parts._rounding import is_negligible

FIRST_BARRIER = 0.1
# The penalty exceeds the multipliers' norm by this factor, which makes the merit exact.
PENALTY_MARGIN = 1.5
# At least this share of the fall in the penalty term is left in the predicted decrease.
FEASIBILITY_SHARE = 0.3
# The violation is blocked when its slope would take this many units to remove it.
BLOCKED = 1e3
# A change in the merit below this share of μ does not matter to the barrier problem.
INDIFFERENCE = 1e-3
# A variable may land on a bound that is nearer than this many of its units.
LANDING = 1e-5


class _State(NamedTuple):
    hessian: Array
    penalty: Array
    moved: Array
    """Whether the last trial was accepted."""


@dataclass(frozen=True)
class Barrier(Constrained):
    """The model. A step's vector holds the move of `x` and then that of the slacks."""

    curvature: ExactHessian | DampedBFGS

    @property
    def sees_saddles(self) -> bool:
        return self.curvature.exact

    def weights(self, point: Point) -> Array:
        return 1 / point.extra.units.constraints

    def evaluate(self, problem: Problem, x: Array) -> tuple[Point, Array]:
        x = interior.pushed_inside(problem, x)
        linear, spent = linearise(problem, x)
        bending = jnp.zeros_like(x)
        if self.curvature.exact:
            move = interior.typical_move(problem, x) * irregular(x)
            bending = finite_or_zero(jax.jvp(jax.grad(problem.value), (x,), (move,))[1])
            spent += work(1, 1, 1)
        units = interior.find_units(problem, linear, bending)
        gaps = interior.distances(problem, units, x)
        slacks = jnp.full_like(linear.ineq, interior.LEAST_FIRST_SLACK)
        limited = jnp.any(jnp.isfinite(gaps)) | (slacks.size > 0)
        barrier = jnp.where(limited, FIRST_BARRIER, jnp.zeros_like(linear.value))
        here = interior.build(linear, units, gaps, slacks, jnp.zeros_like(x), barrier)
        return _report(problem, here), spent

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
        multipliers = _curving_multipliers(here)
        hessian, spent = cond(
            state.moved,
            lambda: self.curvature.refresh(
                state.hessian, problem, point.x, here.unscaled(multipliers)
            ),
            lambda: (state.hessian, work()),
        )
        quadratic, residual = Dense(here.grad, here.hessian(hessian)), here.residual
        size = radius(Local(point.x, quadratic))
        composite = composite_step(quadratic, here.jacobian, residual, size)
        fraction = here.fraction_inside(composite.vector)
        vector = fraction * composite.vector

        slope, curvature = dot(quadratic.grad, vector), dot(vector, quadratic.product(vector))
        gain = norm(residual) - norm(residual + matvec(here.jacobian.matrix, vector))
        cost = slope + jnp.maximum(curvature, 0) / 2
        needed = jnp.where(gain > here.rounding(problem.eps)[1], cost / gain, 0)
        penalty = jnp.maximum(
            jnp.maximum(state.penalty, needed / (1 - FEASIBILITY_SHARE)),
            jnp.maximum(PENALTY_MARGIN * norm(multipliers), norm(quadratic.grad)),
        )
        # With no pull from the objective at all, the merit must still see the constraints.
        penalty = jnp.where(penalty > 0, penalty, 1)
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
        x, offset, slacks = point.x + (here.offset + move[:size]), here.offset, gaps[0, size:]
        gaps = gaps[:, :size]
        if problem.bounds is not None:
            x, gaps, offset = _place(problem, state, here, x, gaps)
        linear, spent = linearise(problem, x)
        there = interior.build(linear, here.units, gaps, slacks, offset, here.barrier)
        point = _report(problem, there)
        exhausted = step.predicted_decrease <= _rounding(problem, state, here) * here.units.value
        return point._replace(extra=_with_next_barrier(problem, there, exhausted)), spent

    def decrease(
        self, state: _State, problem: Problem, old: Point, new: Point, step: Step
    ) -> tuple[Array, Step]:
        here, there = old.extra, new.extra
        widening = jnp.sum(jnp.where(jnp.isinf(here.gaps), 0, jnp.log(there.gaps / here.gaps)))
        gain = norm(here.residual) - norm(there.residual)
        fall = here.value - there.value + here.barrier * widening + state.penalty * gain
        # Added to both sides, this brings the ratio to 1 once neither can be resolved.
        blur = _rounding(problem, state, here) + INDIFFERENCE * here.barrier
        blur = blur * here.units.value + jnp.finfo(blur.dtype).tiny
        step = step._replace(predicted_decrease=jnp.maximum(step.predicted_decrease, 0) + blur)
        return fall * here.units.value + blur, step

    def allowance(self, state: _State, point: Point, reference: Array) -> Array:
        """None: the merit changes with `μ` and `ν`, so its past values say little."""
        return jnp.zeros_like(point.value)

    def update(self, state: _State, problem: Problem, trial: Trial) -> _State:
        old, new = trial.old.extra, trial.new.extra
        multipliers = new.unscaled(new.signed_multipliers)
        learnt = self.curvature.learn(state.hessian, old.linear, new.linear, multipliers)
        # A penalty that an early point needed would hold later steps back, so it fades.
        penalty = jnp.where(trial.accepted, state.penalty / 2, state.penalty)
        hessian = (
            learnt if self.curvature.exact else jnp.where(trial.accepted, learnt, state.hessian)
        )
        return _State(hessian, penalty, trial.accepted)

    def is_stuck(self, problem: Problem, point: Point, trial: Trial) -> Array:
        old, new = trial.old.extra, trial.new.extra
        still = jnp.all(jnp.abs(trial.step.vector) <= problem.eps * jnp.min(old.gaps, axis=0))
        still &= ~trial.accepted | (new.barrier == old.barrier)
        negligible = is_negligible(problem, point.x, trial.step.vector[: problem.size])
        return (still & negligible) | self.is_infeasible(problem, point, trial)


def _report(problem: Problem, here: Interior) -> Point:
    """The point as the caller sees it, where an inactive inequality has no multiplier."""
    slacks = jnp.pad(here.gaps[0, problem.size :], (here.linear.eq.size, 0))
    multipliers = here.signed_multipliers
    multipliers = jnp.where(jnp.abs(multipliers) < slacks, 0, multipliers)
    return measure(problem, here.linear, here.unscaled(multipliers))._replace(extra=here)


def _curving_multipliers(here: Interior) -> Array:
    """The constraints' weights in the Hessian.

    Where the violation has no slope, its curvature must show the way, as at the centre of a circle.
    """
    residual = here.residual
    blocked = BLOCKED * norm(vecmat(residual, here.jacobian.matrix)) < dot(residual, residual)
    return here.signed_multipliers - jnp.where(blocked, BLOCKED * residual / norm(residual), 0)


def _rounding(problem: Problem, state: _State, here: Interior) -> Array:
    """The error to expect in the merit."""
    value, residual = here.rounding(problem.eps)
    return value + state.penalty * residual


def _with_next_barrier(problem: Problem, here: Interior, exhausted: Array) -> Interior:
    """Lower `μ` superlinearly if its problem is solved (Wächter and Biegler 2006).

    Lowering it while the constraints are out of reach would pin the point against its bounds.
    """
    barrier, residual = here.barrier, here.residual
    violation = max_norm(residual)
    solved = jnp.maximum(max_norm(here.stationarity), violation) <= barrier
    within_reach = max_norm(here.jacobian.cancel(residual)) <= 0.5
    within_reach |= violation <= 1e-4 * barrier + here.rounding(problem.eps)[1]
    lowered = jnp.maximum(barrier * jnp.minimum(0.2, jnp.sqrt(barrier)), problem.eps**2)
    lower = (solved | exhausted) & within_reach & (barrier > 0)
    return here._replace(barrier=jnp.where(lower, lowered, barrier))


def _place(
    problem: Problem, state: _State, here: Interior, x: Array, gaps: Array
) -> tuple[Array, Array, Array]:
    """Return where to evaluate, the gaps, and the offset of the interior point from there.

    A variable lands exactly on a bound that is near and holds it far more stiffly than the Hessian
    does, for then first-order terms carry the functions back to the interior point. After a
    rejection nothing lands, since the functions may not be finite on the bound.
    """
    bounds, units = interior.limits(problem), here.units
    x = jnp.clip(x, *bounds)
    # Only a gap that `x` cannot resolve is carried by itself, so that the two never drift apart.
    measured = interior.distances(problem, units, x)
    gaps = jnp.where(measured > problem.eps**0.5 * jnp.abs(bounds), measured, gaps)
    force = (here.duals / here.gaps)[:, : problem.size]
    stiff = force * units.value > 1e3 * gaps * jnp.abs(jnp.diagonal(state.hessian))
    active = (gaps < LANDING * units.x) & stiff & (force * units.x**2 > gaps)
    lands = state.moved & (active | (gaps < problem.eps**0.75 * units.x))
    x = jnp.where(lands[0], bounds[0], jnp.where(lands[1], bounds[1], x))
    return x, gaps, jnp.where(lands[0], gaps[0], jnp.where(lands[1], -gaps[1], 0))
