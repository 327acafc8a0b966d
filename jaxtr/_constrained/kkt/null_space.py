"""The KKT solver for tiny problems: the null-space method, in plain array operations.

It calls no library, so a batch runs in vector lanes, and it needs no regularisation.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtr._constrained.kkt.interface import BarrierHessian, Jacobian, KKTFactor, KKTSolver, System
from jaxtr._linalg.factor import factorise, on_diagonal
from jaxtr._linalg.matrices import Full
from jaxtr._linalg.vectors import dot, matvec, max_norm, vecmat
from jaxtr._subproblems.quadratic import Dense
from jaxtr._xla.control import select, while_loop, zeros_like

# A row counts as dependent if all but this many epsilons of it lie in the span of the others.
DEPENDENCE = 40


class Decomposition(NamedTuple):
    """A matrix `A` with its complete orthogonal decomposition, which is a `Projector`."""

    matrix: Array
    basis: Array
    """Orthonormal rows that span those of `A`, followed by rows of zeros."""
    inverse: Array
    """The pseudo-inverse `A⁺`."""

    def cancel(self, residual: Array) -> Array:
        return -matvec(self.inverse, residual)

    def multipliers(self, grad: Array) -> Array:
        first = vecmat(grad, self.inverse)
        # The explicit inverse is not backward stable, which one step of refinement makes good.
        return first + vecmat(grad - vecmat(first, self.matrix), self.inverse)

    def tangent(self, vector: Array) -> Array:
        return vector - vecmat(matvec(self.basis, vector), self.basis)


@dataclass(frozen=True)
class NullSpace(KKTSolver):
    """Solves in the null space of `A`. Each point's Jacobian keeps its `Decomposition`."""

    costly = False

    def prepared(self, jacobian: Jacobian) -> Jacobian:
        rows = jacobian.matrix.entries * jacobian.rows[:, None]
        slacks = jnp.eye(
            len(rows), len(rows) - jacobian.equalities, -jacobian.equalities, rows.dtype
        )
        matrix = jnp.concatenate([rows, -slacks], axis=1) * jacobian.scale
        return jacobian._replace(kept=decompose(matrix))

    def projector(self, jacobian: Jacobian) -> Decomposition:
        return jacobian.kept

    def system(self, jacobian: Jacobian, hessian: BarrierHessian, softness: Array) -> System:
        rows, diagonal = jacobian.kept, on_diagonal(jacobian.scale.size)
        assert isinstance(hessian.matrix, Full)
        own = hessian.matrix.scaled(hessian.weights, hessian.weights).entries
        matrix = jnp.pad(own, (0, len(diagonal) - len(own)))
        matrix += jnp.where(diagonal, hessian.diagonal, 0)
        # Soft constraints are part of the curvature, and leave every direction free.
        matrix = jnp.where(softness > 0, matrix + rows.matrix.T @ rows.matrix / softness, matrix)
        rows = select(softness > 0, zeros_like(rows), rows)

        # Outside the null space, and for a fixed variable, the matrix is made a multiple of I, so
        # that only the reduced Hessian decides whether it is definite.
        across = rows.basis.T @ rows.basis
        along, size = diagonal - across, max_norm(matrix)
        filler = jnp.where(size > 0, size, 1) * (across + (diagonal & (jacobian.scale == 0)))
        reduced = along @ matrix @ along + filler

        def shifted(shift: Array) -> KKTFactor:
            factor = factorise(reduced + jnp.where(diagonal, shift, 0))

            def solve(top: Array) -> Array:
                return rows.tangent(factor.solve(rows.tangent(top)))

            def step(top: Array, bottom: Array) -> tuple[Array, Array]:
                normal = rows.cancel(-bottom)
                vector = normal + solve(top - matvec(matrix, normal))
                return vector, rows.multipliers(matvec(matrix, vector) + shift * vector - top)

            return KKTFactor(factor.positive, solve, solve, step)

        bounds = Dense(jacobian.scale, reduced)
        return System(shifted, bounds.norm, bounds.diagonal)


def decompose(matrix: Array) -> Decomposition:
    """The `Decomposition` of a matrix. The rank found does not depend on the rows' scales."""
    count, size = matrix.shape
    if count == 0:
        return Decomposition(matrix, matrix, matrix.T)
    largest = jnp.max(jnp.abs(matrix), axis=1, keepdims=True)
    rows = matrix / jnp.where(largest > 0, largest, 1)
    basis = _orthonormalise(rows, size, DEPENDENCE * float(jnp.finfo(matrix.dtype).eps))
    # Combine the basis vectors so that their images are orthonormal: if A W = U, then A⁺ = W Uᵀ.
    pairs = _orthonormalise(jnp.concatenate([basis @ matrix.T, basis], axis=1), count, 0)
    return Decomposition(matrix, basis, pairs[:, count:].T @ pairs[:, :count])


def _orthonormalise(rows: Array, width: int, negligible: float) -> Array:
    """Gram–Schmidt with pivoting, on the first `width` entries; the others are carried along."""
    rank = min(len(rows), width)
    judged = (np.arange(rows.shape[1]) < width).astype(rows.dtype)

    def take_longest(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        index, rows, basis = carry
        pivot = lax.argmax(jnp.sum(judged * rows**2, axis=1), 0, jnp.int32)
        row = lax.dynamic_index_in_dim(rows, pivot, keepdims=False, allow_negative_indices=False)
        # A second pass removes what cancellation left of the earlier vectors.
        row -= vecmat(matvec(basis, judged * row), basis)
        square = dot(judged * row, row)
        row *= jnp.where(square > negligible**2, lax.rsqrt(square), 0)
        rows -= matvec(rows, judged * row)[:, None] * row
        rows = jnp.where(jnp.arange(len(rows))[:, None] == pivot, 0, rows)
        return index + 1, rows, jnp.where(jnp.arange(rank)[:, None] == index, row, basis)

    start = (jnp.int32(0), rows, jnp.zeros_like(rows[:rank]))
    return while_loop(lambda carry: carry[0] < rank, take_longest, start)[2]
