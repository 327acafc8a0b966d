"""What a constrained model asks of its linear algebra: to factorise the primal-dual system.

    (W + shift I) v − Aᵀ y = top
      A v + softness y     = bottom

`W` is the Hessian and `A` the constraints' Jacobian. `v` is a step of `x` and then of the slacks,
each per unit of its `scale`, and `y` is a step of the multipliers. `softness` is a dual
regularisation, which adds `AᵀA / softness` to the curvature in place of enforcing the constraints.
The rows of `A` may be dependent, and may outnumber its columns.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxtr._linalg.matrices import Full, Matrix, Symmetric
from jaxtr._linalg.vectors import after, finite_or_zero, halves
from jaxtr._problem.derivatives import columns, hessian
from jaxtr._problem.problem import Problem
from jaxtr._records.algebra import Algebra
from jaxtr._xla.control import cond, optimisation_barrier, select

T = TypeVar("T")


class Jacobian(NamedTuple):
    """`A = [diag(rows) matrix, −I] diag(scale)`. The slacks belong to the last rows."""

    matrix: Matrix
    rows: Array
    scale: Array
    kept: Any = None
    """Whatever `KKTSolver.prepared` keeps for later solves, such as a decomposition of `A`."""

    @property
    def size(self) -> int:
        """The number of variables that are not slacks."""
        return self.matrix.shape[1]

    @property
    def equalities(self) -> int:
        return self.rows.size - (self.scale.size - self.size)

    def times(self, vector: Array) -> Array:
        """`A vector`."""
        move, slacks = halves(self.scale * vector, self.size)
        return self.rows * self.matrix.times(move) - jnp.pad(slacks, (self.equalities, 0))

    def rmatvec(self, weights: Array) -> Array:
        """`Aᵀ weights`."""
        parts = self.matrix.rmatvec(self.rows * weights), -after(weights, self.equalities)
        return self.scale * jnp.concatenate(parts)


class BarrierHessian(NamedTuple):
    """`W = diag(weights) matrix diag(weights) + diag(diagonal)`. Slacks have only `diagonal`."""

    matrix: Symmetric
    weights: Array
    diagonal: Array
    typical: Array
    """What `weights` would be if no variable were near a bound."""

    def times(self, vector: Array) -> Array:
        """`W vector`."""
        size = self.weights.size
        image = self.weights * self.matrix.times(self.weights * vector[:size])
        return jnp.pad(image, (0, vector.size - size)) + self.diagonal * vector


class Projector(Protocol):
    """Least-squares solves with `A`. They are those of the primal-dual system with `W = I`."""

    def cancel(self, residual: Array) -> Array:
        """The shortest `v` among those that minimise `‖residual + A v‖`."""

    def multipliers(self, grad: Array) -> Array:
        """The shortest `y` among those that minimise `‖grad − Aᵀy‖`."""

    def tangent(self, vector: Array) -> Array:
        """The part of a vector that lies in the null space of `A`."""


class KKTFactor(NamedTuple):
    """The primal-dual system, factorised for one shift."""

    positive: Array
    """Whether its inertia is that of a minimum. If not, a solve is meaningless."""
    solve: Callable[[Array], Array]
    """`top ↦ v`, where `bottom` is zero."""
    estimate: Callable[[Array], Array]
    """`solve`, to fewer digits if that is quicker."""
    step: Callable[[Array, Array], tuple[Array, Array]]
    """`(top, bottom) ↦ (v, y)`. `NullSpace` supports it only where `softness` is zero."""


class System(NamedTuple):
    """The primal-dual system before a shift is chosen, with bounds on its reduced Hessian."""

    factorise: Callable[[Array], KKTFactor]
    """`shift ↦` the factor."""
    norm: Array
    """An upper bound on the magnitude of the eigenvalues."""
    diagonal: Array
    """The least eigenvalue is at most any negative entry of this."""


@dataclass(frozen=True)
class KKTSolver:
    """Computes the derivatives and factorises the system. By default the derivatives are dense."""

    algebra = Algebra.DENSE
    costly = True
    """Whether a solve takes longer than the branch that skips it."""

    def check(self, problem: Problem) -> None:
        """Raise `ValueError` if the problem is too large."""

    def either(self, wanted: Array, solve: Callable[[], T], otherwise: Callable[[], T]) -> T:
        """`solve()` if it is `wanted`, or else `otherwise()`. Only a `costly` solver branches."""
        return (
            cond(wanted, solve, otherwise) if self.costly else select(wanted, solve(), otherwise())
        )

    def passes(self, problem: Problem) -> int:
        """The number of Hessian-vector products that one Hessian takes."""
        return problem.size

    def linearise(self, problem: Problem, x: Array) -> tuple[Array, Matrix]:
        """The constraints and their Jacobian."""
        # The optimisation barriers make XLA's copies of the constraints equal, so that they compile
        # once. The seeds depend on `x`, or XLA would hoist their part out of the loop.
        if problem.rows > problem.size and problem.order >= 2:
            values, linear = jax.linearize(problem.constraints, optimisation_barrier(x))
            return optimisation_barrier((values, Full(columns(linear, problem).T)))
        values, pullback = jax.vjp(problem.constraints, optimisation_barrier(x))
        like = optimisation_barrier((values, x))[0]
        return optimisation_barrier(
            (values, Full(columns(lambda seed: pullback(seed)[0], problem, like)))
        )

    def hessian(self, problem: Problem, x: Array, multipliers: Array) -> Symmetric:
        """The Hessian of the Lagrangian, with zero for each entry that is not finite."""
        return Full(finite_or_zero(hessian(problem, x, multipliers)))

    def diagonal_matrix(self, diagonal: Array) -> Symmetric:
        """A diagonal matrix, of the type that `hessian` returns."""
        return Full(jnp.diag(diagonal))

    def prepared(self, jacobian: Jacobian) -> Jacobian:
        """The Jacobian, with whatever this solver reuses between solves in its `kept`."""
        return jacobian

    def projector(self, jacobian: Jacobian) -> Projector:
        """The least-squares solves with a `prepared` Jacobian."""
        raise NotImplementedError

    def estimates(
        self, jacobian: Jacobian, residual: Array, grad: Array, ridge: Array
    ) -> tuple[Array, Array]:
        """The shortest step that cancels the residual, and the least-squares multipliers.

        A solver that regularises also adds `Σ ridge y²` to what the multipliers minimise.
        """
        projector = self.projector(jacobian)
        return projector.cancel(residual), projector.multipliers(grad)

    def system(self, jacobian: Jacobian, hessian: BarrierHessian, softness: Array) -> System:
        """The primal-dual system of a `prepared` Jacobian and a Hessian."""
        raise NotImplementedError
