"""The exact Hessian, as a matrix or by its products."""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from jaxtr._linalg.vectors import finite_or_zero
from jaxtr._problem.problem import Problem
from jaxtr._records.iteration import Point, work
from jaxtr._subproblems.quadratic import Dense, Operator
from jaxtr._xla.marks import unit_tangents
from jaxtr.parts.curvature._base import Curvature, check_dense

# Columns are computed in groups whose intermediate values have about this many entries in all.
MAX_GROUP_ENTRIES = 2**25


def columns(linear: Callable[[Array], Array], problem: Problem, like: Array | None = None) -> Array:
    """A linear map's images of the unit vectors, one in each row. They are `like` the variables."""
    zeros = jnp.zeros_like(problem.start if like is None else like)
    group = max(int(MAX_GROUP_ENTRIES / max(problem.cost, 1)), 1)
    if group >= zeros.size:
        return jax.vmap(linear)(unit_tangents(zeros.size, zeros.dtype) + zeros)
    indices = jnp.arange(zeros.size)
    return jax.lax.map(
        lambda i: linear(jnp.where(indices == i, 1, zeros)), indices, batch_size=group
    )


def hessian(problem: Problem, x: Array, multipliers: Array | None = None) -> Array:
    """That of the objective or, given multipliers, of the Lagrangian."""

    def function(x: Array) -> Array:
        return problem.value(x) if multipliers is None else problem.lagrangian(x, multipliers)

    grad = jax.grad(function)
    matrix = columns(lambda vector: jax.jvp(grad, (x,), (vector,))[1], problem)
    return problem.with_fallback(lambda x: problem.with_fallback(function, x, grad(x)), x, matrix)


def preconditioner(problem: Problem, point: Point) -> Callable[[Array], Array] | None:
    """The user's preconditioner at a point."""
    precondition = problem.precondition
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
