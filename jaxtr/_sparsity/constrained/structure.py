"""The structure of a sparse primal-dual matrix: its pattern, its colours and its band ordering."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtr._linalg.matrices import Bordered, Listed, Places, picked
from jaxtr._sparsity.colouring import Colouring
from jaxtr._sparsity.fill import Fill
from jaxtr._sparsity.formulas import coordinates
from jaxtr._sparsity.libraries import narrowest
from jaxtr._sparsity.structure import Compressed
from jaxtr._tracing.dependence.rows import Pattern


class BandOrdering(NamedTuple):
    """An ordering of the unknowns that makes the matrix a narrow band."""

    position: np.ndarray
    """Each unknown's position in the band. `order` is the inverse permutation."""
    order: np.ndarray
    table: np.ndarray
    """For each column from its diagonal down, indices into `listed`; past its end for a zero."""


@dataclass(frozen=True, eq=False)
class KKTPattern:
    """The pattern of a primal-dual matrix.

    Its unknowns are the variables, the constraints, and one for each of the Hessian's rows of low
    rank.
    """

    hessian: Compressed
    """The structure of the Lagrangian's Hessian."""
    jacobian: tuple[Colouring, ...]
    """The parts of the constraints' Jacobian, which have no row in common."""
    required: bool
    fill: Fill = Fill(0, 0)
    narrow: bool = False
    """Whether it is quicker to factorise as a band."""
    digest: bytes = field(default=b"", repr=False)
    squares = False

    def __eq__(self, other: object) -> bool:
        return isinstance(other, KKTPattern) and self.digest == other.digest

    def __hash__(self) -> int:
        return hash(self.digest)

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of the constraints' Jacobian."""
        return self.jacobian[0].pattern.shape

    @property
    def border(self) -> int:
        """How many rows of low rank the Hessian may have: two for each long sum."""
        return 2 * self.hessian.rank

    @cached_property
    def is_below(self) -> np.ndarray:
        """Which entries of the Hessian's lower triangle are not on its diagonal."""
        return np.not_equal(*coordinates(self.hessian.leading))

    @cached_property
    def _of_hessian(self) -> Places:
        indices = np.array(coordinates(self.hessian.leading), np.int32)[:, self.is_below]
        return Places(tuple(indices), self.hessian.leading.shape)

    @cached_property
    def _of_jacobian(self) -> Places:
        indices = np.hstack([coordinates(part.pattern) for part in self.jacobian])
        return Places(tuple(indices.astype(np.int32)), self.shape)

    @cached_property
    def lower(self) -> tuple[Pattern, np.ndarray]:
        """The lower triangle's pattern, and the index in `listed` of each of its entries."""
        (count, size), border = self.shape, self.border
        order = size + count + border
        rows, columns = np.hstack(
            [
                [np.arange(order), np.arange(order)],
                self._of_hessian.indices,
                self._of_jacobian.indices + np.array([[size], [0]]),
                np.indices((border, size)).reshape(2, -1) + np.array([[size + count], [0]]),
            ]
        )
        numbered = Pattern((np.arange(1, len(rows) + 1), (rows, columns)), shape=(order, order))
        numbered.sort_indices()
        return numbered.astype(bool), numbered.data - 1

    @cached_property
    def band(self) -> BandOrdering:
        """The matrix in an order that makes it narrow."""
        (pattern, places), (count, size) = self.lower, self.shape
        position = narrowest(pattern)[0]
        # A constraint that came before all of its variables would have no pivot.
        first, (constraints, variables) = np.full(count, len(position)), self._of_jacobian.indices
        np.minimum.at(first, constraints, position[variables])
        keys = np.maximum(position, np.pad(first % len(position) + 0.5, (size, self.border)))
        position = np.argsort(np.argsort(keys, kind="stable"))
        rows, columns = (position[ends] for ends in coordinates(pattern))
        width = np.abs(rows - columns).max(initial=1)
        table = np.full((len(position), width + 1), len(places), np.int32)
        table[np.minimum(rows, columns), np.abs(rows - columns)] = places
        return BandOrdering(position.astype(np.int32), np.argsort(position).astype(np.int32), table)

    @staticmethod
    def listed(hessian: Bordered, jacobian: Listed, diagonal: Array) -> Array:
        """The entries of `[hessian, jacobianᵀ; jacobian, 0] + diag(diagonal)`, bordered."""
        diagonal += jnp.pad(hessian.own, (0, jacobian.shape[0]))
        rest = hessian.below.entries, jacobian.entries, hessian.rows.ravel()
        return jnp.concatenate([diagonal, -hessian.signs, *rest])

    def linearise(self, constraints: Callable[[Array], Array], x: Array) -> tuple[Array, Listed]:
        """The constraints, and their Jacobian, whose parts share one pass through them."""
        values, linear = jax.linearize(constraints, x)

        def entries(part: Colouring) -> Array:
            if part.by_rows:
                pull_back = jax.linear_transpose(linear, x)
                products = part.products(lambda weights: pull_back(weights)[0], values)
            else:
                products = part.products(linear, x)
            return picked(products.ravel(), part.places.astype(np.int32))

        found = jnp.concatenate([entries(part) for part in self.jacobian])
        return values, Listed(found, self._of_jacobian)

    def diagonal_matrix(self, diagonal: Array) -> Bordered:
        """A matrix with the Hessian's pattern."""
        size, dtype = diagonal.size, diagonal.dtype
        below = Listed(jnp.zeros(np.count_nonzero(self.is_below), dtype), self._of_hessian)
        rows, signs = jnp.zeros((self.border, size), dtype), jnp.ones(self.border, dtype)
        return Bordered(diagonal, below, rows, signs)
