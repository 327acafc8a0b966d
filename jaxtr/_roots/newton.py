"""Newton's method, damped by the trust region.

A step `−J⁻¹F` is judged by the *simplified correction* at its end, which is the next step as the
same factors would give it. That must be shorter (Deuflhard 2004). So the units of the equations do
not matter, nothing is squared, and the rounding of one equation cannot hide another. With no
factors, the residuals must be shorter instead.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtr._linalg.factor import FEW
from jaxtr._linalg.vectors import max_norm
from jaxtr._problem.problem import Problem
from jaxtr._problem.rounding import resolved_sizes
from jaxtr._records.algebra import Algebra
from jaxtr._records.iteration import Local, Point, Step, Trial
from jaxtr._roots.solvers import JacobianSolver
from jaxtr._subproblems.quadratic import Operator
from jaxtr._xla.control import cond
from jaxtr.parts._model import Model

# With more than a few variables, the factors are reused after a step whose contraction is below
# `FAST`. A full step's contraction is below `SLOW` even at a multiple root.
FAST, SLOW = 0.4, 0.5
# The first step may move each variable by this many times its size.
FIRST_RADIUS = 5.0
# A radius below `LEAST_RADIUS`, and below the share `LEAST_DAMPING` of Newton's step, shows that
# the run has met a point where the Jacobian is singular.
LEAST_RADIUS, LEAST_DAMPING = 1e-2, 1e-3
# A long step often gets past such a point. So up to this many times, a run takes a *leap*: a step
# within `FIRST_RADIUS` that is accepted with no test.
LEAPS = 3


class _MonotonicityTest(NamedTuple):
    """The simplified correction at the end of a step, and its length over that of Newton's step."""

    correction: Any
    contraction: Array


class _NewtonState(NamedTuple):
    jacobian: Any
    newton: Array
    """The full step."""
    due: Array
    """Whether the Jacobian is to be taken again."""
    is_own: Array
    """Whether the Jacobian was taken at the current point."""
    leaping: Array
    """Whether the latest step is a leap."""
    leaps: Array


@dataclass(frozen=True)
class Newton(Model):
    """Damped Newton steps, in a box in which each variable moves by a share of its size."""

    solver: JacobianSolver

    @property
    def algebra(self) -> Algebra:
        return self.solver.algebra

    def init(self, problem: Problem, point: Point) -> _NewtonState:
        jacobian, yes = self.solver.blank(problem, point.x), jnp.array(True)
        return _NewtonState(jacobian, jnp.zeros_like(point.x), yes, ~yes, ~yes, jnp.int32(0))

    def step(
        self,
        state: _NewtonState,
        problem: Problem,
        point: Point,
        radius: Callable[[Local], Array],
        stationary: Array,
    ) -> tuple[Step, _NewtonState, Array]:
        residuals = problem.residuals
        assert residuals is not None

        def renewed() -> tuple[Any, Array]:
            jacobian = self.solver.at(problem, point.x, state.jacobian)
            newton = -self.solver.solve(jacobian, problem, residuals(point.x))
            return jacobian, jnp.where(max_norm(newton) < jnp.inf, newton, 0)

        jacobian, newton = cond(state.due, renewed, lambda: state[:2])
        length, size = _length(point, newton), radius(Local(point.x, Operator(point.grad)))
        leaping = (size < LEAST_DAMPING * length) & (size < LEAST_RADIUS)
        size = jnp.where(leaping, jnp.where(state.leaps < LEAPS, FIRST_RADIUS, 0), size)
        share = jnp.minimum(size / length, 1)
        step = Step(share * newton, share, share * length, size, share < 1, jnp.array(False))
        is_own, leaps = state.is_own | state.due, state.leaps + leaping
        spent = state.due * problem.gradient_work
        return step, _NewtonState(jacobian, newton, state.due, is_own, leaping, leaps), spent

    def advance(
        self, state: _NewtonState, problem: Problem, point: Point, step: Step
    ) -> tuple[Point, Array]:
        new, residuals = problem.point_and_residuals(problem.move(point.x, step.vector))
        if self.algebra == Algebra.MATRIX_FREE:
            test = _MonotonicityTest(None, jnp.sqrt(new.value / point.value))
        else:
            correction = -self.solver.solve(state.jacobian, problem, residuals)
            test = _MonotonicityTest(
                correction, _length(point, correction) / _length(point, state.newton)
            )
        return new._replace(extra=test), problem.gradient_work

    def decrease(
        self, state: _NewtonState, problem: Problem, old: Point, new: Point, step: Step
    ) -> tuple[Array, Step]:
        """`1 − contraction`, to compare with the damping factor. A leap gets a ratio of ½."""
        fair = step.predicted_decrease / 2
        return jnp.where(state.leaping, fair, 1 - new.extra.contraction), step

    def update(self, state: _NewtonState, problem: Problem, trial: Trial) -> _NewtonState:
        test, is_own = trial.new.extra, state.is_own & ~trial.accepted
        if problem.size <= FEW or self.algebra == Algebra.MATRIX_FREE:
            return state._replace(due=~is_own, is_own=is_own)
        serves = trial.accepted & (test.contraction <= FAST)
        newton = jnp.where(serves, test.correction, state.newton)
        return state._replace(newton=newton, due=~(serves | is_own), is_own=is_own)

    def is_stuck(self, problem: Problem, point: Point, trial: Trial) -> Array:
        """Whether this step or the next is rounding, or a tiny full step failed to contract."""
        contraction, is_full = trial.new.extra.contraction, ~trial.step.on_boundary
        share = max_norm(trial.step.vector / resolved_sizes(problem, point.x))
        settled = trial.accepted & is_full & (contraction * share <= problem.eps)
        blurred = is_full & ~(contraction < SLOW) & (share <= problem.eps**0.5)
        return settled | blurred | (share <= problem.eps)


def _length(point: Point, step: Array) -> Array:
    return max_norm(step / jnp.maximum(jnp.abs(point.x), 1))
