"""Gauss–Newton curvature `JᵀJ`, for least squares."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from jaxtr._linalg.factor import triangularise
from jaxtr._linalg.quadratic import Operator, Root
from jaxtr._linalg.vectors import finite_or_zero
from jaxtr._records.problem import Problem
from jaxtr._records.turn import Point, work
from jaxtr.parts.curvature._base import Curvature, check_dense
from jaxtr.parts.curvature._hessian import columns, preconditioner


def count_residuals(problem: Problem) -> int:
    """The number of residuals; an error if the problem has none."""
    if problem.residuals is None:
        raise ValueError("method: Gauss–Newton curvature needs residuals. Call least_squares.")
    if problem.reverse_only:
        raise ValueError(
            "method: Gauss–Newton curvature needs forward-mode derivatives, which a custom_vjp "
            "does not have. Use method='auto'."
        )
    return jax.eval_shape(problem.residuals, problem.start).size


@dataclass(frozen=True)
class GaussNewton(Curvature):
    """The Jacobian's QR factorisation, so that the condition number is not squared."""

    provides = frozenset({"product", "solve", "norm", "factor"})
    exact = True

    def check(self, problem: Problem) -> None:
        rows = max(count_residuals(problem), problem.size)
        check_dense("the dense Jacobian", rows, problem)

    def init(self, problem: Problem, point: Point) -> tuple[Array, Array]:
        return jnp.zeros((problem.size, problem.size), point.x.dtype), jnp.zeros_like(point.x)

    def refresh(self, state: tuple, problem: Problem, point: Point) -> tuple[tuple, Array]:
        assert problem.residuals is not None
        residuals, linear = jax.linearize(problem.residuals, point.x)
        jacobian = finite_or_zero(columns(linear, problem))
        return triangularise(jacobian, residuals), work(problem.values_per_gradient, 1)

    def quadratic(self, state: tuple, problem: Problem, point: Point) -> tuple[Root, Array]:
        return Root(*state), work()


@dataclass(frozen=True)
class GaussNewtonProducts(Curvature):
    """Products with the Jacobian and its transpose."""

    provides = frozenset({"product"})
    exact = True

    def check(self, problem: Problem) -> None:
        count_residuals(problem)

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
