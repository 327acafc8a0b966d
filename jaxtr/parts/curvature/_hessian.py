"""The exact Hessian, as a matrix or by its products."""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from jaxtr._linalg.vectors import finite_or_zero
from jaxtr._problem.derivatives import hessian
from jaxtr._problem.problem import Problem
from jaxtr._records.iteration import Point, work
from jaxtr._subproblems.quadratic import Dense, Operator
from jaxtr.parts.curvature._base import Curvature, check_dense


def preconditioner(problem: Problem, point: Point) -> Callable[[Array], Array] | None:
    """The user's preconditioner at a point."""
    # A root's preconditioner is for the Jacobian, and would not suit `JᵀJ`.
    precondition = None if problem.seeks_root else problem.precondition
    return precondition and (lambda vector: precondition(vector, point.x))


@dataclass(frozen=True)
class Hessian(Curvature):
    """The Hessian as a matrix. An entry that is not finite is taken as zero."""

    provides = frozenset({"product", "solve", "norm", "factor"})
    order = 2
    exact = True

    def check(self, problem: Problem) -> None:
        check_dense("the dense Hessian", problem.size, problem)

    def init(self, problem: Problem, point: Point) -> Array:
        return jnp.zeros((problem.size, problem.size), point.x.dtype)

    def refresh(self, state: Array, problem: Problem, point: Point) -> tuple[Array, Array]:
        return finite_or_zero(hessian(problem, point.x)), work(1, 1, problem.size)

    def quadratic(self, state: Array, problem: Problem, point: Point) -> tuple[Dense, Array]:
        return Dense(point.grad, state), work()


@dataclass(frozen=True)
class HessianProducts(Curvature):
    """The Hessian by its products: the gradient is linearised once for each step."""

    provides = frozenset({"product"})
    order = 2
    exact = True

    def quadratic(self, state: tuple, problem: Problem, point: Point) -> tuple[Operator, Array]:
        _, linear = jax.linearize(jax.grad(problem.value), point.x)
        operator = Operator(
            point.grad,
            lambda vector: finite_or_zero(linear(vector)),
            precondition=preconditioner(problem, point),
        )
        return operator, work(1, 1)
