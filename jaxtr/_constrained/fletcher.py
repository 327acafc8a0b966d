"""Yu and Yu's (2013) model: composite steps, judged by Fletcher's exact penalty function.

With `λ` the least-squares multipliers, the merit is `ψ = f − λᵀc + σ ‖c‖²`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtr._constrained.composite import composite_step
from jaxtr._constrained.kkt.choice import kkt_solver
from jaxtr._constrained.kkt.interface import BarrierHessian, Jacobian
from jaxtr._constrained.lagrangian import Linearisation, damped_bfgs, linearise, measure
from jaxtr._linalg.matrices import Full
from jaxtr._linalg.vectors import dot
from jaxtr._problem.problem import Problem
from jaxtr._records.iteration import Local, Point, Step, Trial, work
from jaxtr._subproblems.quadratic import Operator
from jaxtr._termination.constants import HOPELESS
from jaxtr._termination.kkt import is_infeasible
from jaxtr._xla.control import select
from jaxtr.parts._model import Model

# A penalty that must rise goes this far beyond the least value that would do.
OVERSHOOT = 1.1


class _Extra(NamedTuple):
    """A point's `extra`. Its properties are those that `_termination` asks for."""

    linear: Linearisation
    jacobian: Jacobian
    multipliers: Array

    @property
    def first_sizes(self) -> float:
        return jnp.inf

    @property
    def weights(self) -> float:
        return 1.0

    @property
    def value_unit(self) -> None:
        return None


class _FletcherState(NamedTuple):
    hessian: Full
    penalty: Array


@dataclass(frozen=True)
class Fletcher(Model):
    """The exact penalty method as a `Model`, with BFGS curvature.

    Attributes:
        penalty: The first `σ`.
    """

    penalty: float = 1.0

    def check(self, problem: Problem) -> None:
        if problem.ineq is not None or problem.bounds is not None:
            raise ValueError("method: exact_penalty cannot take ineq or bounds. Use method='auto'.")
        kkt_solver(problem).check(problem)

    def evaluate(self, problem: Problem, x: Array) -> tuple[Point, Array]:
        kkt = kkt_solver(problem)
        linear, spent = linearise(kkt, problem, x)
        ones = jnp.ones_like(linear.eq), jnp.ones_like(x)
        jacobian = kkt.prepared(Jacobian(linear.jacobian, *ones))
        extra = _Extra(linear, jacobian, kkt.projector(jacobian).multipliers(linear.grad))
        return measure(problem, linear, extra.multipliers)._replace(extra=extra), spent

    def init(self, problem: Problem, point: Point) -> _FletcherState:
        identity = jnp.eye(problem.size, dtype=point.x.dtype)
        return _FletcherState(Full(identity), jnp.full_like(point.value, self.penalty))

    def step(
        self,
        state: _FletcherState,
        problem: Problem,
        point: Point,
        radius: Callable[[Local], Array],
        stationary: Array,
    ) -> tuple[Step, _FletcherState, Array]:
        linear, jacobian, _ = point.extra
        kkt, quadratic = kkt_solver(problem), Operator(point.grad, state.hessian.times)
        size, ones = radius(Local(point.x, quadratic)), jacobian.scale
        hessian = BarrierHessian(state.hessian, ones, jnp.zeros_like(ones), ones)
        system = kkt.system(jacobian, hessian, jnp.zeros_like(size))
        found = composite_step(kkt, system, quadratic, jacobian, linear.eq, size)
        vector, length, on_boundary, concave = found
        # The prediction needs the new multipliers, so `decrease` makes it.
        return Step(vector, jnp.zeros_like(size), length, size, on_boundary, concave), state, work()

    def merit(self, point: Point) -> Array:
        """The two terms of `ψ`. The reference averages them apart, because `σ` changes."""
        linear, _, multipliers = point.extra
        return jnp.stack([point.value - dot(multipliers, linear.eq), dot(linear.eq, linear.eq)])

    def allowance(self, state: _FletcherState, point: Point, reference: Array) -> Array:
        lagrangian, violation = reference - self.merit(point)
        return lagrangian + state.penalty * violation

    def decrease(
        self, state: _FletcherState, problem: Problem, old: Point, new: Point, step: Step
    ) -> tuple[Array, Step]:
        penalty, predicted = _predict(state, old.extra, new.extra, step.vector)
        # The Lagrangian with the old multipliers can be judged by its slopes, as `f` would be.
        multipliers = old.extra.multipliers
        start, end = _as_lagrangian(old, multipliers), _as_lagrangian(new, multipliers)
        fall, _ = super().decrease(state, problem, start, end, step)
        before, after = old.extra.linear.eq, new.extra.linear.eq
        fall += dot(new.extra.multipliers - multipliers, after)
        fall += penalty * dot(before - after, before + after)
        return fall, step._replace(predicted_decrease=predicted)

    def update(self, state: _FletcherState, problem: Problem, trial: Trial) -> _FletcherState:
        old, new = trial.old.extra, trial.new.extra
        learnt = damped_bfgs(state.hessian, old.linear, new.linear, new.multipliers)
        penalty, _ = _predict(state, old, new, trial.step.vector)
        return _FletcherState(select(trial.accepted, learnt, state.hessian), penalty)

    def is_stuck(self, problem: Problem, point: Point, trial: Trial) -> Array:
        collapsed = trial.step.radius < problem.eps**HOPELESS
        infeasible = is_infeasible(problem, point, trial, flat=collapsed)
        return super().is_stuck(problem, point, trial) | infeasible


def _as_lagrangian(point: Point, multipliers: Array) -> Point:
    """The point, with the Lagrangian's value and gradient in place of the objective's."""
    linear = point.extra.linear
    value = point.value - dot(multipliers, linear.eq)
    return point._replace(value=value, grad=linear.lagrangian_grad(multipliers))


def _predict(state: _FletcherState, old: _Extra, new: _Extra, step: Array) -> tuple[Array, Array]:
    """Return `σ`, raised if need be so that `pred ≥ σV/2`, and the prediction `pred = σV − q`.

    `V` is the fall in the linearised `‖c‖²`, and `q` the rise in the model of `f − λᵀc`.
    """
    linear = old.linear
    change = linear.jacobian.times(step)
    gain = -dot(change, 2 * linear.eq + change)
    cost = dot(linear.lagrangian_grad(old.multipliers) + state.hessian.times(step) / 2, step)
    cost -= dot(new.multipliers - old.multipliers, linear.eq + change)
    needed = 2 * cost / gain
    rises = (gain > 0) & (needed > state.penalty) & jnp.isfinite(needed)
    penalty = jnp.where(rises, OVERSHOOT * needed, state.penalty)
    return penalty, penalty * gain - cost
