"""Gauss–Newton curvature `JᵀJ`, for least squares."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from jaxtr._linalg.factor import triangularise_few
from jaxtr._linalg.vectors import finite_or_zero
from jaxtr._problem.problem import Function, Problem
from jaxtr._records.iteration import Point, work
from jaxtr._subproblems.quadratic import Operator, Root
from jaxtr.parts.curvature._base import Curvature, check_dense
from jaxtr.parts.curvature._hessian import columns, preconditioner

# A row of the Jacobian takes a pass backwards, which costs about this many passes forwards.
ROW_COST = 1.5


def count_residuals(problem: Problem) -> int:
    """The number of residuals; an error if the problem has none."""
    if problem.residuals is None:
        raise ValueError("method: Gauss–Newton curvature needs residuals. Call least_squares.")
    return jax.eval_shape(problem.residuals, problem.start).size


def passes(problem: Problem) -> tuple[float, bool]:
    """What the Jacobian costs, in columns; and whether that is by taking its rows."""
    rows = ROW_COST * count_residuals(problem)
    # Where the gradient itself comes from the whole Jacobian, either way costs the same.
    by_rows = problem.reverse_only or (rows < problem.size and problem.values_per_gradient == 1)
    return (rows if by_rows else problem.size), by_rows


def _rows(residuals: Function, x: Array, problem: Problem) -> tuple[Array, Array]:
    values, pull_back = jax.vjp(residuals, x)
    try:
        rows = columns(lambda weights: pull_back(weights)[0], problem, like=values)
    except NotImplementedError:  # A rule calls something that has no form for a batch.
        (rows,) = jax.lax.map(pull_back, jnp.eye(values.size, dtype=values.dtype))
    return values, rows


def jacobian(problem: Problem, x: Array) -> tuple[Array, Array]:
    """The residuals, and their Jacobian with one of its columns in each row."""
    assert problem.residuals is not None
    if passes(problem)[1]:
        residuals, rows = _rows(problem.residuals, x, problem)
        transposed = rows.T
    else:
        residuals, linear = jax.linearize(problem.residuals, x)
        transposed = columns(linear, problem)
    return residuals, problem.with_fallback(problem.residuals, x, transposed)


@dataclass(frozen=True)
class GaussNewton(Curvature):
    """The Jacobian's QR factorisation, so that the condition number is not squared.

    The Jacobian is taken by rows or by columns, whichever is cheaper; by rows for a `custom_vjp`.
    """

    provides = frozenset({"product", "solve", "norm", "factor"})
    exact = True

    def check(self, problem: Problem) -> None:
        rows = max(count_residuals(problem), problem.size)
        check_dense("the dense Jacobian", rows, problem)

    def init(self, problem: Problem, point: Point) -> tuple[Array, Array]:
        return jnp.zeros((problem.size, problem.size), point.x.dtype), jnp.zeros_like(point.x)

    def refresh(self, state: tuple, problem: Problem, point: Point) -> tuple[tuple, Array]:
        residuals, transposed = jacobian(problem, point.x)
        spent = work(problem.values_per_gradient, 1)
        return triangularise_few(finite_or_zero(transposed), residuals), spent

    def quadratic(self, state: tuple, problem: Problem, point: Point) -> tuple[Root, Array]:
        return Root(*state), work()


@dataclass(frozen=True)
class GaussNewtonProducts(Curvature):
    """Products with the Jacobian and its transpose."""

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
