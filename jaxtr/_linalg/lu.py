"""Gaussian elimination with partial pivoting, which leaves LAPACK out for tiny matrices."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxtr._linalg.factor import FEW, on_diagonal
from jaxtr._linalg.matrices import picked
from jaxtr._linalg.vectors import matvec, size_or_one, vecmat
from jaxtr._xla.control import select


class Inverse(NamedTuple):
    """`A⁻¹`."""

    matrix: Array

    def solve(self, vector: Array, transposed: bool = False) -> Array:
        """`A⁻¹ vector`, or `A⁻ᵀ vector`."""
        return vecmat(vector, self.matrix) if transposed else matvec(self.matrix, vector)


class LU(NamedTuple):
    """`(weights A)[order] = L U`, with the method of `Inverse`."""

    weights: Array
    triangles: Array
    order: Array

    def solve(self, vector: Array, transposed: bool = False) -> Array:
        lower = {"lower": True, "unit_diagonal": True}
        if transposed:
            half = solve_triangular(self.triangles, vector, trans=1)
            whole = solve_triangular(self.triangles, half, trans=1, **lower)
            return self.weights * jnp.zeros_like(whole).at[self.order].set(whole)
        half = solve_triangular(self.triangles, picked(self.weights * vector, self.order), **lower)
        return solve_triangular(self.triangles, half)


def eliminate(matrix: Array) -> Inverse | LU:
    """Factorise a square matrix. Its rows are scaled first, so that units do not choose pivots."""
    if len(matrix) == 1:
        return Inverse(1 / matrix)
    weights = 1 / size_or_one(matvec(jnp.abs(matrix), jnp.ones_like(matrix[0])))
    if len(matrix) > FEW:
        triangles, _, order = lax.linalg.lu(weights[:, None] * matrix)
        return LU(weights, triangles, order)
    return Inverse(_inverted(weights[:, None] * matrix) * weights[None])


def _inverted(matrix: Array) -> Array:
    """Gauss–Jordan. Rows change places by selection, which unlike an index suits a batch."""
    order = len(matrix)
    rows = list(jnp.concatenate([matrix, on_diagonal(order).astype(matrix.dtype)], axis=1))
    for k in range(order):
        for i in range(k + 1, order):
            larger = jnp.abs(rows[i][0]) > jnp.abs(rows[k][0])
            rows[k], rows[i] = select(larger, (rows[i], rows[k]), (rows[k], rows[i]))
        pivot = rows[k][1:] * (1 / rows[k][0])
        rows = [pivot if i == k else row[1:] - row[0] * pivot for i, row in enumerate(rows)]
    return jnp.stack(rows)
