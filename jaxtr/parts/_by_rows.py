"""Levenberg–Marquardt for a model with many variables, from a Jacobian that is taken by rows.

The damped system is solved with the Gram matrix of the Jacobian's shorter side. That matrix costs
as much as dozens of gradients, so each step is corrected until it solves

    Jᵀ r(x + s) + λ s = 0

with the true residuals, by the chord method. The first correction is the geodesic acceleration of
Transtrum and Sethna (2012), by differences. The later ones follow a curved valley much farther.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxtr._linalg.factor import Factor, factorise, on_diagonal
from jaxtr._linalg.gram import gram
from jaxtr._linalg.vectors import dot, finite_or_zero, norm
from jaxtr._problem.problem import Problem, half_squares
from jaxtr._problem.samples import single_rows
from jaxtr._records.algebra import Algebra
from jaxtr._records.iteration import Local, Point, Step, Trial, work
from jaxtr._subproblems.quadratic import Operator
from jaxtr._termination.constants import UNRESOLVED_SHARE
from jaxtr._xla.control import cond, select, while_loop, zeros_like
from jaxtr.parts._fitting import DIGITS
from jaxtr.parts._model import Model

# A correction or a step is slow if it gains less than this share of the value.
SLOW = 0.02
MAX_CORRECTIONS = 30


class _Jacobian(NamedTuple):
    """`J`, and the smaller of `JJᵀ` and `JᵀJ`."""

    jacobian: Array
    gram: Array
    moved: Array
    """Whether the run has moved since these were computed."""

    @classmethod
    def at(cls, problem: Problem, x: Array) -> "_Jacobian":
        jacobian = finite_or_zero(single_rows(problem).jacobian(x)[1])
        shorter = jacobian if len(jacobian) < x.size else jacobian.T
        return cls(jacobian, gram(shorter), jnp.array(False))

    def step(self, factor: Factor, residuals: Array) -> Array:
        """`−(JᵀJ + λI)⁻¹ Jᵀr`, which is also `−Jᵀ (JJᵀ + λI)⁻¹ r`."""
        if len(self.gram) < self.jacobian.shape[1]:
            return -factor.solve(residuals) @ self.jacobian
        return -factor.solve(residuals @ self.jacobian)


class _Corrections(NamedTuple):
    step: Array
    value: Array
    """The objective at the end of `step`."""
    following: Array
    """The next step to try."""
    plain: Array
    """The step with no correction."""
    solves: Array
    goes_on: Array


@dataclass(frozen=True)
class ByRows(Model):
    """Levenberg–Marquardt with `λ = ‖r‖² / 4Δ²`, which keeps the plain step within radius `Δ`."""

    @property
    def algebra(self) -> Algebra:
        return Algebra.DENSE

    def init(self, problem: Problem, point: Point) -> _Jacobian:
        blank = zeros_like(jax.eval_shape(partial(_Jacobian.at, problem), point.x))
        return blank._replace(moved=jnp.array(True))

    def update(self, state: _Jacobian, problem: Problem, trial: Trial) -> _Jacobian:
        return state._replace(moved=trial.accepted)

    def quadratic(self, state: _Jacobian, problem: Problem, point: Point) -> tuple[Operator, Array]:
        return Operator(point.grad, lambda v: state.jacobian @ v @ state.jacobian), work()

    def step(
        self,
        state: _Jacobian,
        problem: Problem,
        point: Point,
        radius: Callable[[Local], Array],
        stationary: Array,
    ) -> tuple[Step, _Jacobian, Array]:
        linear = cond(state.moved, lambda: _Jacobian.at(problem, point.x), lambda: state)
        size = radius(Local(point.x, self.quadratic(linear, problem, point)[0]))
        # A smaller damping would be lost in the rounding of the matrix.
        least = jnp.finfo(size.dtype).eps * norm(linear.gram.ravel())
        damping = jnp.maximum(point.value / (2 * size**2), least)
        factor = factorise(linear.gram + jnp.where(on_diagonal(len(linear.gram)), damping, 0))

        found = _corrected(problem, point, linear, factor)
        fall, square = -dot(point.grad, found.plain), dot(found.plain, found.plain)
        # Damping below this hardly shortens the step. The step's length is given as the radius that
        # has this damping, so that a shrunken radius changes the step.
        felt = UNRESOLVED_SHARE * fall / square
        length = jnp.sqrt(point.value / (2 * jnp.maximum(least, felt)))
        decrease, damped = (fall + damping * square) / 2, damping > felt
        step = Step(found.step, decrease, jnp.fmin(length, size), size, damped, jnp.array(False))
        return step, linear, state.moved * work(1, 1) + work(found.solves)

    def is_stuck(self, problem: Problem, point: Point, trial: Trial) -> Array:
        """Also true if a full step hardly moves `x`, or steps crawl at the least damping."""
        step = trial.step
        settled = ~step.on_boundary & (norm(step.vector) <= problem.eps**DIGITS * norm(point.x))
        unresolved = step.on_boundary & (step.length < step.radius)
        crawls = unresolved & trial.accepted & (trial.decrease < SLOW * point.value)
        return settled | crawls | super().is_stuck(problem, point, trial)


def _corrected(problem: Problem, point: Point, linear: _Jacobian, factor: Factor) -> _Corrections:
    """Correct the step by the chord method, holding the residuals' nonlinear part in each solve."""

    def correct(old: _Corrections) -> _Corrections:
        residuals = single_rows(problem).values(point.x + old.following)
        following = linear.step(factor, residuals - linear.jacobian @ old.following)
        # The first solve is at `x` itself, and the second at the end of the plain step.
        value, is_early = half_squares(residuals), old.solves < 2
        best = select(is_early | (value < old.value), (old.following, value), (old.step, old.value))
        goes_on = is_early | ((value < (1 - SLOW) * old.value) & (old.solves <= MAX_CORRECTIONS))
        plain = jnp.where(old.solves == 0, following, old.plain)
        return _Corrections(*best, following, plain, old.solves + 1, goes_on)

    zeros = jnp.zeros_like(point.x)
    start = _Corrections(zeros, point.value, zeros, zeros, jnp.int32(0), jnp.array(True))
    return while_loop(lambda each: each.goes_on, correct, start)
