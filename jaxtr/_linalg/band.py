"""`LDLᵀ` of a symmetric band with no pivoting, in plain array operations."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxtr._xla.control import vary, varying_axes


class BandFactor(NamedTuple):
    """`D`, and the entries of `L` beside its unit diagonal, farthest first."""

    pivots: Array
    rows: Array
    """The rows of `L`, to the left of its diagonal."""
    columns: Array
    """The columns of `L`, below its diagonal, from the last column to the first."""

    def solve(self, target: Array) -> Array:
        halfway = _substitute(self.rows, target) / self.pivots
        return _substitute(self.columns, halfway[::-1])[::-1]


def factorise(columns: Array, spare: Array) -> BandFactor:
    """Factorise a band. Row `k` of `columns` is column `k` of the matrix, from its diagonal down.

    A pivot that is smaller in magnitude than its entry of `spare` is replaced by that entry.
    """
    order, width = columns.shape[0], columns.shape[1] - 1

    def eliminate(update: Array, own: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        column = own[0] + update[0]
        pivot = jnp.where(jnp.abs(column[0]) < jnp.abs(own[1]), own[1], column[0])
        below = column[1:] / pivot
        return jnp.pad(update[1:, 1:] - below[:, None] * column[1:], (0, 1)), (pivot, below)

    nothing = vary(jnp.zeros((width + 1, width + 1), columns.dtype), varying_axes(columns))
    pivots, below = lax.scan(eliminate, nothing, (columns, spare))[1]
    # Read with rows that are one entry shorter, each diagonal moves down by its distance.
    skewed = jnp.pad(below.T, ((0, 0), (1, width))).ravel()[: width * (order + width)]
    rows = skewed.reshape(width, order + width)[::-1, :order].T
    return BandFactor(pivots, rows, below[::-1, ::-1])


def _substitute(rows: Array, target: Array) -> Array:
    """Solve with a unit lower triangle."""
    order, width = rows.shape

    def one(found: Array, own: tuple[Array, Array, Array]) -> tuple[Array, None]:
        index, row, entry = own
        earlier = lax.dynamic_slice(found, [index], [width], allow_negative_indices=False)
        entry = entry - jnp.sum(row * earlier, keepdims=True)
        placed = lax.dynamic_update_slice(
            found, entry, [index + width], allow_negative_indices=False
        )
        return placed, None

    nothing = vary(jnp.zeros(order + width, target.dtype), varying_axes((rows, target)))
    return lax.scan(one, nothing, (jnp.arange(order, dtype=jnp.int32), rows, target))[0][width:]
