"""The Hessian or `JᵀJ` as a sparse matrix, where the traced program shows it to be one."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtr._linalg.vectors import norm
from jaxtr._problem.problem import Problem
from jaxtr._problem.rounding import is_tiny, typical_sizes
from jaxtr._records.iteration import Point, Trial, work
from jaxtr._sparsity.matrix import Assembled, HostMatrix, assembled, unassembled
from jaxtr._subproblems.quadratic import Sparse
from jaxtr._xla.control import cond
from jaxtr.parts.curvature._base import Curvature, Secant

# An old matrix may serve again after a full step that gained less than this share of the value.
SETTLED = 1e-3
# The step from a reused matrix must be at most `FIRST_CONTRACTION` times as long as the last, or
# `LATER_CONTRACTION` times once the matrix has been reused.
FIRST_CONTRACTION, LATER_CONTRACTION = 0.05, 0.5
# A robust fit's `caution` rises after a ratio below `OVERSHOT`. Once the fit has settled, it falls
# after a ratio above `UNDERSHOT`.
OVERSHOT, UNDERSHOT, LEAST_CAUTION = 0.5, 1.1, 1e-3


@dataclass(frozen=True)
class SparseHessian(Curvature):
    """The Hessian, from a product for each colour."""

    provides = frozenset({"product", "solve", "norm", "factor", "sparse"})
    order = 2
    exact = True

    def init(self, problem: Problem, point: Point) -> Assembled:
        return unassembled(problem.structure, point.x)

    def learn(self, state: Assembled, secant: Secant, trial: Trial) -> Assembled:
        return state

    def refresh(self, state: Assembled, problem: Problem, point: Point) -> tuple[Assembled, Array]:
        fresh = assembled(problem.structure, problem.smooth, point.x, state.ticket)
        return fresh, work(1, 1, problem.structure.terms.count)

    def quadratic(self, state: Assembled, problem: Problem, point: Point) -> tuple[Sparse, Array]:
        return _quadratic(state, problem, point), work()


class _Lagged(NamedTuple):
    """A `JᵀJ` that may be reused at later points, with what decides whether it is."""

    matrix: Assembled
    origin: Array
    """Where the matrix was computed."""
    proven: Array
    """Whether the matrix has already been reused."""
    stride: Array
    """The length of the last step, if it was a full one that gained little; or else zero."""
    caution: Array
    """The `caution` with which a robust loss is `reweighted`: 1 is sure to descend."""


@dataclass(frozen=True)
class SparseGaussNewton(Curvature):
    """`JᵀJ`, which is formed in float64.

    Gauss–Newton ends at a linear rate, and an old factor then gains digits as fast as a new one. It
    is kept for as long as its steps contract (Deuflhard 2004).
    """

    provides = frozenset({"product", "solve", "norm", "factor", "sparse"})
    exact = True

    def init(self, problem: Problem, point: Point) -> _Lagged:
        matrix = unassembled(problem.structure, point.x)
        zero, nowhere = jnp.zeros_like(point.value), jnp.full_like(point.x, jnp.inf)
        return _Lagged(matrix, nowhere, jnp.array(False), zero, zero + 1)

    def learn(self, state: _Lagged, secant: Secant, trial: Trial) -> _Lagged:
        ending = ~trial.step.on_boundary & (trial.decrease <= SETTLED * trial.old.value)
        factor = jnp.where(
            trial.ratio < OVERSHOT, 4, jnp.where(ending & (trial.ratio > UNDERSHOT), 0.25, 1)
        )
        caution = jnp.clip(factor * state.caution, LEAST_CAUTION, 1)
        return state._replace(stride=jnp.where(ending, norm(secant.step), 0), caution=caution)

    def refresh(self, state: _Lagged, problem: Problem, point: Point) -> tuple[_Lagged, Array]:
        def contracts() -> Array:
            box, old = problem.box(point.x), _quadratic(state.matrix, problem, point)
            free = old.weights if box is None else old.weights * ~box.blocks(-point.grad)
            step, _ = old.matrix.solve(free, 0 * state.stride, point.grad)
            return (
                norm(step)
                <= jnp.where(state.proven, LATER_CONTRACTION, FIRST_CONTRACTION) * state.stride
            )

        def renewed() -> tuple[_Lagged, Array]:
            residuals = problem.structured(state.caution)
            fresh = assembled(problem.structure, residuals, point.x, state.matrix.ticket)
            return state._replace(matrix=fresh, origin=point.x, proven=jnp.array(False)), work(1, 1)

        near = is_tiny(problem, typical_sizes(problem, point.x), point.x - state.origin)
        serves = cond(near | (state.stride == 0), lambda: near, contracts)
        return cond(serves, lambda: (state._replace(proven=serves), work()), renewed)

    def quadratic(self, state: _Lagged, problem: Problem, point: Point) -> tuple[Sparse, Array]:
        return _quadratic(state.matrix, problem, point), work()


def _quadratic(arrays: Assembled, problem: Problem, point: Point) -> Sparse:
    return Sparse(point.grad, HostMatrix(problem.structure, arrays), jnp.ones_like(point.x))
