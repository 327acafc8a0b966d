"""Levenberg–Marquardt for a model with many variables, from a Jacobian that is taken by rows.

The damped system is solved with the Gram matrix of the Jacobian's shorter side. That matrix costs
as much as hundreds of evaluations, so each step is corrected until it solves

    Jᵀ r(x + s) + λ s = 0

with the true residuals, by the chord method. The first correction is the geodesic acceleration of
Transtrum and Sethna (2012), by differences. The later ones follow a curved valley much farther.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxtr._linalg.factor import Factor, factorise, on_diagonal
from jaxtr._linalg.gram import gram
from jaxtr._linalg.vectors import dot, finite_or_zero
from jaxtr._problem.derivatives import count_residuals
from jaxtr._problem.problem import Problem, half_squares
from jaxtr._problem.samples import fold, single_rows
from jaxtr._records.iteration import Local, Point, Step, work
from jaxtr._subproblems.quadratic import Dense, Operator
from jaxtr._xla.control import select, while_loop, zeros_like
from jaxtr.parts._conic import Conic
from jaxtr.parts.curvature import Curvature

# Corrections go on while each gains this share of the value, up to `MAX_CORRECTIONS`.
WORTHWHILE, MAX_CORRECTIONS = 0.02, 30


def is_wide(problem: Problem) -> bool:
    """Whether there are fewer residuals than variables."""
    return count_residuals(problem) < problem.size


class _Wide(NamedTuple):
    """`JJᵀ`, with which `s = −Jᵀ (JJᵀ + λI)⁻¹ (r(x + s) − Js)`."""

    gram: Array
    jacobian: Array

    @classmethod
    def at(cls, problem: Problem, x: Array) -> "_Wide":
        jacobian = finite_or_zero(single_rows(problem).jacobian(x)[1])
        return cls(gram(jacobian), jacobian)

    def quadratic(self, grad: Array) -> Operator:
        return Operator(grad, lambda vector: self.jacobian @ vector @ self.jacobian)

    def corrected(self, problem: Problem, x: Array, step: Array, system: "_System") -> tuple:
        residuals = single_rows(problem).values(x + step)
        weights = system.factor.solve(self.jacobian @ step - residuals)
        return half_squares(residuals), weights @ self.jacobian


class _Tall(NamedTuple):
    """`JᵀJ`, summed over the batches, which are read again for each product with `Jᵀ`."""

    gram: Array

    @classmethod
    def at(cls, problem: Problem, x: Array) -> "_Tall":
        def add(total: Array, batch: Problem, share: Array) -> Array:
            assert batch.single_rows is not None
            return total + share * gram(finite_or_zero(batch.single_rows.jacobian(x)[1]).T)

        return cls(fold(problem, add, jnp.zeros((x.size, x.size), x.dtype)))

    def quadratic(self, grad: Array) -> Dense:
        return Dense(grad, self.gram)

    def corrected(self, problem: Problem, x: Array, step: Array, system: "_System") -> tuple:
        def add(total: tuple, batch: Problem, share: Array) -> tuple:
            assert batch.residuals is not None
            residuals = batch.residuals(x + step)
            (slope,) = jax.vjp(batch.residuals, x)[1](residuals)
            return total[0] + share * half_squares(residuals), total[1] + share * slope

        value, slope = fold(problem, add, zeros_like((x[0], x)))
        return value, step - system.factor.solve(slope + system.damping * step)


class _System(NamedTuple):
    damping: Array
    factor: Factor


@dataclass(frozen=True)
class Gram(Curvature):
    """`JᵀJ`, as the smaller of that matrix and `JJᵀ`."""

    provides = frozenset({"product", "factor"})
    exact = True

    def init(self, problem: Problem, point: Point) -> _Wide | _Tall:
        return zeros_like(jax.eval_shape(lambda: self.refresh(None, problem, point)[0]))

    def refresh(self, state: Any, problem: Problem, point: Point) -> tuple[_Wide | _Tall, Array]:
        return (_Wide if is_wide(problem) else _Tall).at(problem, point.x), work(1, 1)

    def quadratic(self, state: _Wide | _Tall, problem: Problem, point: Point) -> tuple[Any, Array]:
        return state.quadratic(point.grad), work()


class _Corrections(NamedTuple):
    step: Array
    value: Array
    """The objective at the end of `step`."""
    following: Array
    first: Array
    """The step with no correction."""
    count: Array
    goes_on: Array


@dataclass(frozen=True)
class ByRows(Conic):
    """The damping is `λ = ‖r‖² / 4Δ²`, which keeps the uncorrected step within the radius `Δ`."""

    def step(
        self,
        state: Any,
        problem: Problem,
        point: Point,
        radius: Callable[[Local], Array],
        stationary: Array,
    ) -> tuple[Step, Any, Array]:
        state, spent = self._refreshed(state, problem, point)
        matrices, x = state.curvature, point.x
        quadratic = matrices.quadratic(point.grad)
        size = radius(Local(x, quadratic))
        # A smaller damping would be lost in the rounding of the matrix.
        least = jnp.finfo(x.dtype).eps * jnp.max(jnp.diagonal(matrices.gram))
        damping = jnp.maximum(point.value / (2 * size**2), least)
        shifted = matrices.gram + jnp.where(on_diagonal(len(matrices.gram)), damping, 0)
        system = _System(damping, factorise(shifted))

        def correct(old: _Corrections) -> _Corrections:
            value, following = matrices.corrected(problem, x, old.following, system)
            # The first turn is at `x` itself, and the second at the end of the plain step.
            step, lowest = select(
                (old.count < 2) | (value < old.value), (old.following, value), old[:2]
            )
            gains = (old.count < 2) | (value < (1 - WORTHWHILE) * old.value)
            first = jnp.where(old.count == 0, following, old.first)
            goes_on = gains & (old.count <= MAX_CORRECTIONS)
            return _Corrections(step, lowest, following, first, old.count + 1, goes_on)

        zeros = jnp.zeros_like(x)
        start = _Corrections(zeros, point.value, zeros, zeros, jnp.int32(0), jnp.array(True))
        found = while_loop(lambda each: each.goes_on, correct, start)
        decrease = (damping * dot(found.first, found.first) - dot(point.grad, found.first)) / 2
        # Where the factorisation has failed, a step of NaN would end the run.
        vector = jnp.where(system.factor.positive, found.step, -point.grad / damping)
        length = jnp.sqrt(point.value / (2 * damping))
        step = Step(vector, decrease, length, size, damping > least, jnp.array(False))
        return step, state, spent + work(found.count)
