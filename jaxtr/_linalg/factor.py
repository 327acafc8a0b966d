"""Cholesky and QR factorisations that leave LAPACK out for tiny matrices.

A LAPACK call costs more than the arithmetic of a tiny matrix, is made once for each member of a
batch, and stops XLA from compiling the loop around it as one function.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxtr._linalg.vectors import dot, matvec, vecmat
from jaxtr._xla.control import while_loop

T = TypeVar("T")

TINY = 16  # The largest order that is factorised in plain array operations.
UNROLLED = 4  # The largest order that is unrolled: compile time grows with every column.
FEW = 8  # The same for what a fit does at every step, where a loop would take twice as long.


class Elimination(NamedTuple):
    """`A = L D Lᵀ`, kept as `L⁻¹` and `D⁻¹` so that a solve is two products."""

    inverse_lower: Array
    inverse_pivots: Array

    @property
    def positive(self) -> Array:
        """Whether `A` is positive definite. If not, a solve is meaningless."""
        return jnp.all((self.inverse_pivots > 0) & (self.inverse_pivots < jnp.inf))

    def solve(self, vector: Array) -> Array:
        """`A⁻¹ vector`."""
        return vecmat(matvec(self.inverse_lower, vector) * self.inverse_pivots, self.inverse_lower)

    def inverse_form(self, vector: Array) -> Array:
        """`vectorᵀ A⁻¹ vector`."""
        return dot(matvec(self.inverse_lower, vector) ** 2, self.inverse_pivots)


class Cholesky(NamedTuple):
    """`A = L Lᵀ`, with the methods of `Elimination`."""

    lower: Array

    @property
    def positive(self) -> Array:
        return jnp.all(jnp.abs(jnp.diagonal(self.lower)) > 0)

    def solve(self, vector: Array) -> Array:
        half = solve_triangular(self.lower, vector, lower=True)
        return solve_triangular(self.lower, half, lower=True, trans=1)

    def inverse_form(self, vector: Array) -> Array:
        return jnp.sum(solve_triangular(self.lower, vector, lower=True) ** 2)


class OpaqueFactor(NamedTuple):
    """A factor given by its `solve` function. It is not made of arrays, so no loop can carry it."""

    positive: Array
    solve: Any

    def inverse_form(self, vector: Array) -> Array:
        return dot(vector, self.solve(vector))


Factor = Elimination | Cholesky | OpaqueFactor


def on_diagonal(order: int) -> Array | np.ndarray:
    """The identity as a mask. A tiny one is a constant, which takes no time to compile."""
    return np.eye(order, dtype=bool) if order <= TINY else jnp.eye(order, dtype=bool)


def _each_column(order: int, body: Callable[[Array | int, T], T], carry: T) -> T:
    if order > UNROLLED:
        start = (jnp.int32(0), carry)
        return while_loop(lambda c: c[0] < order, lambda c: (c[0] + 1, body(*c)), start)[1]
    for column in range(order):
        carry = body(column, carry)
    return carry


def _row(array: Array, index: Array | int) -> Array:
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def factorise(matrix: Array) -> Factor:
    """Factorise a symmetric matrix; `positive` says whether that succeeded."""
    order = len(matrix)
    if order > TINY:
        return Cholesky(lax.linalg.cholesky(matrix, symmetrize_input=False))
    index = np.arange(order, dtype=np.int32)

    # Gaussian elimination in place: L⁻¹ grows below the diagonal as the matrix there is cleared.
    def eliminate(k: Array | int, work: Array) -> Array:
        row = _row(work, k)
        multipliers = jnp.where(index > k, row / _row(row, k), 0)[:, None]
        return jnp.where(
            (index == k) & (index[:, None] > k), -multipliers, work - multipliers * row
        )

    work = _each_column(order - 1, eliminate, matrix)
    diagonal = on_diagonal(order)
    inverse_lower = jnp.where(index[:, None] > index, work, diagonal)
    return Elimination(inverse_lower, 1 / jnp.sum(jnp.where(diagonal, work, 0), axis=1))


def triangularise(columns: Array, target: Array) -> tuple[Array, Array]:
    """Return a square `R` and `Qᵀ target`, where `columnsᵀ = Q R`.

    The matrix comes transposed, one column in each row, and may have any shape and rank.
    """
    order, length = columns.shape
    work = jnp.concatenate([columns, target[None]])
    if order > TINY:
        upper = jnp.linalg.qr(jnp.pad(work.T, ((0, max(order - length, 0)), (0, 0))), mode="r")
        return upper[:order, :order], upper[:order, order]
    index = np.arange(order + 1, dtype=np.int32)

    # Modified Gram–Schmidt, which is backward stable with the target as a last column
    # (Björck 1967).
    def orthogonalise(k: Array | int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        work, upper = carry
        column = _row(work, k)
        overlaps = matvec(work, column)
        square = _row(overlaps, k)
        inverse_length = jnp.where(square > 0, lax.rsqrt(square), 0)
        row = jnp.where(index >= k, overlaps * inverse_length, 0)
        work = work - (row * inverse_length)[:, None] * column
        return work, jnp.where(index[:order, None] == k, row, upper)

    empty = jnp.zeros((order, order + 1), work.dtype)
    _, upper = _each_column(order, orthogonalise, (work, empty))
    return upper[:, :order], upper[:, order]


def triangularise_few(columns: Array, target: Array) -> tuple[Array, Array]:
    """`triangularise`, unrolled if there are few columns, so that a finished one is dropped."""
    if len(columns) > FEW:
        return triangularise(columns, target)
    work, rows = jnp.concatenate([columns, target[None]]), []
    for done in range(len(columns)):
        # XLA may compute a sum once for each use. If it is all rounding, the copies could disagree
        # on whether it is zero.
        overlaps = lax.optimization_barrier(matvec(work, work[0]))
        rows.append(jnp.pad(overlaps, (done, 0)))
        shares = jnp.where(overlaps[0] > 0, overlaps[1:] / overlaps[0], 0)
        work = work[1:] - shares[:, None] * work[0]
    squares = jnp.stack([row[done] for done, row in enumerate(rows)])
    upper = jnp.stack(rows) * jnp.where(squares > 0, lax.rsqrt(squares), 0)[:, None]
    return upper[:, :-1], upper[:, -1]


def back_substitute(upper: Array, target: Array) -> Array:
    """`R⁻¹ target`, for an upper triangular `R`."""
    if len(upper) > FEW:
        return from_root(upper, target)[1]
    known: dict[int, Array] = {}
    for k in reversed(range(len(upper))):
        known[k] = (target[k] - sum(upper[k, j] * x for j, x in known.items())) / upper[k, k]
    return jnp.stack([known[k] for k in sorted(known)])


def from_root(upper: Array, target: Array) -> tuple[Factor, Array]:
    """Return the factorisation of `RᵀR`, and `R⁻¹ target`, for an upper triangular `R`."""
    order = len(upper)
    if order > TINY:
        return Cholesky(upper.T), solve_triangular(upper, target)
    index = np.arange(order, dtype=np.int32)
    diagonal = on_diagonal(order)
    reciprocals = 1 / jnp.sum(jnp.where(diagonal, upper, 0), axis=1)
    multipliers = jnp.where(index[:, None] < index, upper * reciprocals[:, None], 0)

    def substitute(k: Array | int, inverse: Array) -> Array:
        return inverse - _row(multipliers, k)[:, None] * _row(inverse, k)

    inverse_lower = _each_column(order - 1, substitute, diagonal + 0 * upper[:1, :1])
    return Elimination(inverse_lower, reciprocals**2), vecmat(target * reciprocals, inverse_lower)
