"""Solving with the Jacobian of a square system: by a dense factor, a sparse one, or products."""

from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.sparse.linalg import gmres

from jaxtr._linalg.lu import eliminate
from jaxtr._linalg.vectors import finite_or_zero, max_norm, norm, size_or_one
from jaxtr._problem.derivatives import jacobian
from jaxtr._problem.problem import Problem
from jaxtr._records.algebra import Algebra
from jaxtr._sparsity import lu
from jaxtr._xla.control import zeros_like

# GMRES keeps this many vectors between restarts.
KRYLOV_VECTORS = 30


@dataclass(frozen=True)
class JacobianSolver:
    """Solves linear systems with the Jacobian `J`. Its state stands for `J` at one point."""

    algebra: ClassVar[Algebra]

    def blank(self, problem: Problem, x: Array) -> Any:
        """The state before the first Jacobian."""
        raise NotImplementedError

    def at(self, problem: Problem, x: Array, old: Any) -> Any:
        """The state at `x`, in the place of the `old` one."""
        raise NotImplementedError

    def solve(self, state: Any, problem: Problem, target: Array, transposed: bool = False) -> Array:
        """`J⁻¹ target`, or `J⁻ᵀ target`. It is huge or not finite if `J` is singular."""
        raise NotImplementedError


@dataclass(frozen=True)
class DenseLU(JacobianSolver):
    """An LU factorisation of the dense Jacobian."""

    algebra = Algebra.DENSE

    def blank(self, problem: Problem, x: Array) -> Any:
        return zeros_like(jax.eval_shape(lambda: self.at(problem, x, None)))

    def at(self, problem: Problem, x: Array, old: Any) -> Any:
        return eliminate(finite_or_zero(jacobian(problem, x)[1]).T)

    def solve(self, state: Any, problem: Problem, target: Array, transposed: bool = False) -> Array:
        return state.solve(target, transposed)


@dataclass(frozen=True)
class SparseLU(JacobianSolver):
    """A sparse LU factorisation on the host, of a Jacobian taken by one product for each colour."""

    algebra = Algebra.SPARSE

    def blank(self, problem: Problem, x: Array) -> lu.HeldFactor:
        return lu.blank(problem.structure, x)

    def at(self, problem: Problem, x: Array, old: lu.HeldFactor) -> lu.HeldFactor:
        return lu.factorised(problem.structure, problem.structured(), x, old.ticket)

    def solve(self, state: Any, problem: Problem, target: Array, transposed: bool = False) -> Array:
        return lu.solve(problem.structure, state, target, transposed)


@dataclass(frozen=True)
class GMRES(JacobianSolver):
    """Restarted GMRES (Saad and Schultz 1986), which needs only products with `J`.

    It aims for the relative residual `tolerance`, and gives NaN if it ends above `enough`.
    """

    tolerance: float
    enough: float
    restarts: int
    algebra = Algebra.MATRIX_FREE

    def blank(self, problem: Problem, x: Array) -> Array:
        return x

    def at(self, problem: Problem, x: Array, old: Array) -> Array:
        return x

    def solve(self, state: Any, problem: Problem, target: Array, transposed: bool = False) -> Array:
        assert problem.residuals is not None
        given = problem.precondition

        def precondition(vector: Array) -> Array:
            return vector if given is None else given(vector, state)

        product = jax.linearize(problem.residuals, state)[1]
        if transposed:
            product, precondition = (_transposed(each, state) for each in (product, precondition))
        unit = size_or_one(max_norm(target))
        # From the right, a preconditioner leaves the residual that is tested the true one.
        found, _ = gmres(
            lambda vector: product(precondition(vector)),
            target / unit,
            tol=self.tolerance,
            restart=KRYLOV_VECTORS,
            maxiter=self.restarts,
            solve_method="incremental",
        )
        solution = precondition(found)
        is_solved = norm(product(solution) - target / unit) <= self.enough * norm(target / unit)
        return jnp.where(is_solved, unit * solution, jnp.nan)


def _transposed(linear: Any, like: Array) -> Any:
    pull_back = jax.vjp(linear, like)[1]
    return lambda vector: pull_back(vector)[0]
