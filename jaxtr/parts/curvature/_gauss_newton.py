"""Gauss–Newton curvature `JᵀJ`, for least squares."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from jaxtr._linalg.factor import triangularise_few
from jaxtr._linalg.gram import gram
from jaxtr._linalg.vectors import finite_or_zero
from jaxtr._problem.derivatives import count_residuals, jacobian
from jaxtr._problem.problem import Problem
from jaxtr._problem.samples import fold, on_batch
from jaxtr._records.iteration import Point, work
from jaxtr._subproblems.quadratic import Dense, Operator, Quadratic, SquareRoot
from jaxtr.parts.curvature._base import Curvature, check_dense
from jaxtr.parts.curvature._hessian import preconditioner


@dataclass(frozen=True)
class GaussNewton(Curvature):
    """`JᵀJ` by the Jacobian's QR factorisation, so that the condition number is not squared.

    The Jacobian is taken by rows or by columns, whichever is cheaper; by rows for a `custom_vjp`.
    """

    provides = frozenset({"product", "solve", "norm", "factor"})
    exact = True

    def check(self, problem: Problem) -> None:
        rows = max(count_residuals(on_batch(problem)), problem.size)
        check_dense("the dense Jacobian", rows, problem)

    def init(self, problem: Problem, point: Point) -> tuple[Array, Array]:
        return jnp.zeros((problem.size, problem.size), point.x.dtype), jnp.zeros_like(point.x)

    def refresh(self, state: tuple, problem: Problem, point: Point) -> tuple[tuple, Array]:
        def add(earlier: tuple, batch: Problem, share: Array) -> tuple:
            residuals, transposed = jacobian(batch, point.x)
            own = triangularise_few(finite_or_zero(transposed), residuals)
            return own if problem.data is None else _joined(earlier, own, jnp.sqrt(share))

        return fold(problem, add, self.init(problem, point)), problem.gradient_work

    def quadratic(self, state: tuple, problem: Problem, point: Point) -> tuple[Quadratic, Array]:
        # The slope of an L1 term need not lie in the range of `Jᵀ`, as a `SquareRoot`'s gradient
        # must.
        return SquareRoot(*state) if problem.l1 is None else Dense(
            point.grad, gram(state[0].T)
        ), work()


def _joined(earlier: tuple, own: tuple, weight: Array) -> tuple[Array, Array]:
    """The triangle and the target of two sets of rows, from those of each."""
    root, target = (jnp.concatenate([a, weight * b]) for a, b in zip(earlier, own, strict=True))
    return triangularise_few(root.T, target)


@dataclass(frozen=True)
class GaussNewtonProducts(Curvature):
    """`JᵀJ` by products with the Jacobian and its transpose, so that no matrix is stored."""

    provides = frozenset({"product"})
    exact = True

    def check(self, problem: Problem) -> None:
        count_residuals(problem)
        if problem.reverse_only:
            raise ValueError(
                "method: products with the Jacobian need forward-mode derivatives, which a "
                "custom_vjp does not have. Use gauss_newton(dense=True) or method='auto'."
            )

    def quadratic(self, state: tuple, problem: Problem, point: Point) -> tuple[Operator, Array]:
        assert problem.residuals is not None
        _, linear = jax.linearize(problem.residuals, point.x)
        transposed = jax.linear_transpose(linear, point.x)
        operator = Operator(
            point.grad,
            lambda vector: finite_or_zero(transposed(linear(vector))[0]),
            precondition=preconditioner(problem, point),
        )
        return operator, work(problem.values_per_gradient)
