"""The sparse KKT solvers, whose derivatives come from a few products."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtr._constrained.kkt.regularised import Balanced, Regularised, Solve, refining
from jaxtr._linalg import band
from jaxtr._linalg.matrices import Bordered, Listed, picked
from jaxtr._problem.problem import Problem
from jaxtr._records.algebra import Algebra
from jaxtr._sparsity.constrained import calls
from jaxtr._sparsity.constrained.structure import KKTPattern
from jaxtr._xla.control import optimisation_barrier

# The least size of a band's pivot, as a power of epsilon. A smaller pivot would swamp the entries
# that are eliminated after it, and a larger one blurs the weak directions of the Jacobian.
LEAST_PIVOT = 0.64
# What is added to `D` for the host's factor, as a power of epsilon. The host works in float64, and
# would otherwise take the rounding of dependent constraints for an independent one.
LEAST_SOFTNESS = 1.3


@dataclass(frozen=True)
class SparseKKT(Regularised):
    """The solver for any sparse pattern. Its factor is on the host."""

    structure: KKTPattern
    algebra = Algebra.SPARSE

    def passes(self, problem: Problem) -> int:
        return self.structure.hessian.terms.count + self.structure.hessian.rank

    def linearise(self, problem: Problem, x: Array) -> tuple[Array, Listed]:
        return optimisation_barrier(
            self.structure.linearise(problem.constraints, optimisation_barrier(x))
        )

    def hessian(self, problem: Problem, x: Array, multipliers: Array) -> Bordered:
        lagrangian = lambda x: problem.lagrangian(x, multipliers)  # noqa: E731
        return calls.hessian(self.structure, self.structure.hessian.derivatives(lagrangian, x), x)

    def diagonal_matrix(self, diagonal: Array) -> Bordered:
        return self.structure.diagonal_matrix(diagonal)

    def factorise(self, matrix: Balanced) -> tuple[Array, Solve]:
        count, size = self.structure.shape
        softness = float(jnp.finfo(matrix.diagonal.dtype).eps) ** LEAST_SOFTNESS
        softened = matrix.diagonal - jnp.pad(
            jnp.full(count, softness, matrix.diagonal.dtype), (size, 0)
        )
        return calls.factorise(self.structure, *matrix._replace(diagonal=softened))


@dataclass(frozen=True)
class Banded(SparseKKT):
    """The solver for a narrow band, such as a trajectory's. Its factor stays on the device."""

    algebra = Algebra.BANDED

    def factorise(self, matrix: Balanced) -> tuple[Array, Solve]:
        size, (position, order, table) = self.structure.shape[1], self.structure.band
        columns = picked(
            optimisation_barrier(jnp.pad(self.structure.listed(*matrix), (0, 1))), table
        )
        least = float(jnp.finfo(columns.dtype).eps) ** LEAST_PIVOT
        spare = jnp.asarray(np.where(order < size, least, -least), columns.dtype)
        factor = band.factorise(columns, spare)
        positive = jnp.sum(factor.pivots > 0) == size
        return positive, refining(matrix, _Reordered(factor, position, order))


class _Reordered(NamedTuple):
    """Solves with `K`, from the factor of its rows and columns in the band's order."""

    factor: band.BandFactor
    position: Any
    order: Any

    def solve(self, target: Array) -> Array:
        return picked(self.factor.solve(picked(target, self.order)), self.position)
