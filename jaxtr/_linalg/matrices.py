"""A matrix on the device: in full, as a list of its entries, or as that plus one of low rank."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtr._linalg.factor import on_diagonal
from jaxtr._linalg.vectors import matvec, vecmat

# Indices that are known to be in range need no code to wrap or to clip them.
IN_RANGE: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


def picked(array: Array, indices: Any) -> Array:
    """`array[indices]`, for indices that are in range."""
    return jnp.asarray(array).at[indices].get(**IN_RANGE)


class Full(NamedTuple):
    """A matrix `M`, with all of its entries."""

    entries: Array

    @property
    def shape(self) -> tuple[int, ...]:
        return self.entries.shape

    def times(self, vector: Array) -> Array:
        """`M vector`."""
        return matvec(self.entries, vector)

    def rmatvec(self, weights: Array) -> Array:
        """`Mᵀ weights`."""
        return vecmat(weights, self.entries)

    def scaled(self, rows: Array, columns: Array) -> "Full":
        """`diag(rows) M diag(columns)`."""
        return Full(rows[:, None] * self.entries * columns)

    @property
    def sizes(self) -> "Full":
        """The magnitudes of the entries."""
        return Full(jnp.abs(self.entries))

    @property
    def squares(self) -> "Full":
        """The squares of the entries."""
        return Full(self.entries**2)

    def row_maxima(self, columns: Array) -> Array:
        """The largest magnitude in each row of `M diag(columns)`."""
        return jnp.max(jnp.abs(self.entries) * columns, axis=1)

    @property
    def diagonal(self) -> Array:
        return jnp.sum(jnp.where(on_diagonal(len(self.entries)), self.entries, 0), axis=1)


@dataclass(frozen=True, eq=False)
class Places:
    """Where the entries of a sparse matrix are."""

    indices: tuple[np.ndarray, np.ndarray]
    """Their rows, and their columns."""
    shape: tuple[int, int]

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Places):
            return False
        return self.shape == other.shape and np.array_equal(self.indices, other.indices)

    def __hash__(self) -> int:
        return hash((self.shape, len(self.indices[0])))


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Listed:
    """A sparse matrix in coordinate format, with the methods of `Full`."""

    entries: Array
    places: Places = field(metadata={"static": True})

    @property
    def shape(self) -> tuple[int, int]:
        return self.places.shape

    def _spread(self, vector: Array, axis: int) -> Array:
        """For each entry, the element of `vector` for its row (`axis` 0) or its column (1)."""
        return picked(vector, self.places.indices[axis])

    def _lines(self, axis: int) -> Any:
        """The `.at` of a zero vector, to scatter entries by row (`axis` 0) or by column (1)."""
        return jnp.zeros_like(self.entries, shape=self.shape[axis]).at[self.places.indices[axis]]

    def times(self, vector: Array) -> Array:
        return self._lines(0).add(self.entries * self._spread(vector, 1), **IN_RANGE)

    def rmatvec(self, weights: Array) -> Array:
        return self._lines(1).add(self.entries * self._spread(weights, 0), **IN_RANGE)

    def scaled(self, rows: Array, columns: Array) -> "Listed":
        return Listed(self._spread(rows, 0) * self.entries * self._spread(columns, 1), self.places)

    @property
    def sizes(self) -> "Listed":
        return Listed(jnp.abs(self.entries), self.places)

    @property
    def squares(self) -> "Listed":
        return Listed(self.entries**2, self.places)

    def row_maxima(self, columns: Array) -> Array:
        return self._lines(0).max(jnp.abs(self.entries) * self._spread(columns, 1), **IN_RANGE)


class Bordered(NamedTuple):
    """The symmetric `diag(own) + L + Lᵀ + Σ signᵢ rowᵢ rowᵢᵀ`, where `L` is `below`."""

    own: Array
    below: Listed
    rows: Array
    signs: Array

    def times(self, vector: Array) -> Array:
        image = self.own * vector + self.below.times(vector) + self.below.rmatvec(vector)
        return image + vecmat(self.signs * matvec(self.rows, vector), self.rows)

    def scaled(self, rows: Array, columns: Array) -> "Bordered":
        """`diag(rows) M diag(columns)`. To keep it symmetric, `rows` must equal `columns`."""
        below = self.below.scaled(rows, columns)
        return Bordered(rows * self.own * columns, below, self.rows * columns, self.signs)

    @property
    def sizes(self) -> "Bordered":
        """A matrix whose entries are upper bounds on the magnitudes of this one's."""
        return Bordered(jnp.abs(self.own), self.below.sizes, jnp.abs(self.rows), self.signs**2)

    @property
    def diagonal(self) -> Array:
        return self.own + vecmat(self.signs, self.rows**2)


Matrix = Full | Listed
Symmetric = Full | Bordered
