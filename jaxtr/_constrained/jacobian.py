"""The pseudo-inverse and null space of a constraint Jacobian of any shape and rank."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtr._linalg.control import while_loop
from jaxtr._linalg.vectors import dot, matvec, vecmat

# A row counts as dependent if all but this many epsilons of it lie in the span of the others.
DEPENDENCE = 40


class Jacobian(NamedTuple):
    """A matrix `A`, with its complete orthogonal decomposition."""

    matrix: Array
    basis: Array
    """Orthonormal rows that span those of `A`, followed by rows of zeros."""
    inverse: Array
    """The pseudo-inverse `A⁺`."""

    def cancel(self, residual: Array) -> Array:
        """The shortest `d` among those that minimise `‖residual + A d‖`."""
        return -matvec(self.inverse, residual)

    def multipliers(self, grad: Array) -> Array:
        """The shortest `λ` among those that minimise `‖grad − Aᵀλ‖`."""
        first = vecmat(grad, self.inverse)
        # The explicit inverse is not backward stable, which one step of refinement makes good.
        return first + vecmat(grad - vecmat(first, self.matrix), self.inverse)

    def tangent(self, vector: Array) -> Array:
        """The part of a vector that lies in the null space of `A`."""
        return vector - vecmat(matvec(self.basis, vector), self.basis)


def decompose(matrix: Array) -> Jacobian:
    """Decompose a matrix. Its rank does not depend on the scale of its rows."""
    count, size = matrix.shape
    if count == 0:
        return Jacobian(matrix, matrix, matrix.T)
    largest = jnp.max(jnp.abs(matrix), axis=1, keepdims=True)
    rows = matrix / jnp.where(largest > 0, largest, 1)
    basis = _orthonormalise(rows, size, DEPENDENCE * float(jnp.finfo(matrix.dtype).eps))
    # Combine the basis vectors so that their images are orthonormal: if A W = U, then A⁺ = W Uᵀ.
    pairs = _orthonormalise(jnp.concatenate([basis @ matrix.T, basis], axis=1), count, 0)
    return Jacobian(matrix, basis, pairs[:, count:].T @ pairs[:, :count])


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
