"""A sparse derivative from a few products (Curtis, Powell and Reid 1974).

Columns that share no row get one colour, and one product gives them all.
"""

from collections.abc import Callable
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtr._sparsity.formulas import Formula, coordinates
from jaxtr._tracing.dependence.rows import Pattern

# A product with the transpose is a pass backwards, which on sparse terms costs about two forwards.
ROW_COST = 2
# All of the products may have this many entries, a gigabyte in float64.
MAX_PRODUCT_ENTRIES = 2**27
TOO_MANY_COLOURS = "its derivatives would need too many colours to fit in memory"


@dataclass(frozen=True, eq=False)
class Colouring:
    """Which entries to seed together, and where the matrix's entries are among the products."""

    colours: np.ndarray
    """The colour of each column, or of each row if `by_rows`; −1 for one that is never seeded."""
    pattern: Pattern
    places: np.ndarray
    """For each entry of the pattern, its index in the flattened products."""
    by_rows: bool = False
    """Whether the products are with the transpose."""

    @property
    def count(self) -> int:
        return int(self.colours.max(initial=0)) + 1

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of the array of products."""
        return self.count, self.pattern.shape[self.by_rows]

    @property
    def passes(self) -> int:
        """The cost of all the products, in forward passes."""
        return self.count * (ROW_COST if self.by_rows else 1)

    def products(self, linear: Callable[[Array], Array], like: Array) -> Array:
        """One product for each colour, in rows. A `vmap` would only take more memory."""
        zeros, colours = jnp.zeros_like(like), jnp.arange(self.count, dtype=jnp.int32)
        return lax.map(lambda own: linear(jnp.where(self.colours == own, 1, zeros)), colours)

    def formula(self, which: int) -> Formula:
        """The formula that reads the matrix from the products in `arrays[which]`."""
        return Formula(self.pattern, lambda arrays: _finite(arrays[which]), self.places)


def _finite(array: np.ndarray) -> np.ndarray:
    """An array flattened to float64, with zeros for the entries that are not finite."""
    flat = array.ravel().astype(np.float64, copy=False)
    return flat if np.isfinite(flat.sum()) else np.where(np.isfinite(flat), flat, 0)


def by_columns(pattern: Pattern, limit: float) -> Colouring | None:
    """Colour the columns, for forward mode; `None` if that takes more than `limit` colours."""
    if (colours := _greedy(pattern, _within_memory(limit, pattern.shape[0]))) is None:
        return None
    rows, columns = coordinates(pattern)
    return Colouring(colours, pattern, colours[columns] * np.int64(pattern.shape[0]) + rows)


def by_rows(pattern: Pattern, limit: float) -> Colouring | None:
    """Colour the rows, for reverse mode; `None` if that takes more than `limit` colours."""
    if (colours := _greedy(pattern.T.tocsr(), _within_memory(limit, pattern.shape[1]))) is None:
        return None
    rows, columns = coordinates(pattern)
    return Colouring(colours, pattern, colours[rows] * np.int64(pattern.shape[1]) + columns, True)


def cheapest(pattern: Pattern, passes: float, forward: bool) -> Colouring | None:
    """The cheaper colouring within `passes`, if any: by rows or, if `forward`, by columns."""
    columns = by_columns(pattern, passes) if forward else None
    return by_rows(pattern, (columns.count - 1 if columns else passes) / ROW_COST) or columns


def symmetric(pattern: Pattern, limit: float) -> Colouring | None:
    """Colour a symmetric matrix; `None` if that takes more than `limit` colours.

    A variable with many neighbours, a hub, has a colour to itself, and its column gives its row
    too.
    """
    degrees = np.diff(pattern.indptr)
    order = np.argsort(-degrees, kind="stable")
    # Each hub takes a colour, and the longest row that is left needs one for each entry.
    hubs = order[: np.argmin(np.arange(len(order)) + degrees[order])]
    is_hub = np.zeros(len(order), bool)
    is_hub[hubs] = True
    rows, columns = coordinates(pattern)
    plain = ~(is_hub[rows] | is_hub[columns])
    rest = Pattern((plain[plain], (rows[plain], columns[plain])), shape=pattern.shape)
    if (colours := _greedy(rest, _within_memory(limit, len(order)) - len(hubs))) is None:
        return None
    colours[hubs] = colours.max() + 1 + np.arange(len(hubs))
    seeded, read = np.where(is_hub[rows], rows, columns), np.where(is_hub[rows], columns, rows)
    return Colouring(colours, pattern, colours[seeded] * np.int64(len(order)) + read)


def apart(lower: Pattern) -> np.ndarray:
    """Colours that differ for any two neighbours, from which products give the diagonal alone."""
    pointers, earlier = memoryview(lower.indptr), memoryview(lower.indices)
    bits = [0] * lower.shape[0]
    for row in range(len(bits)):
        taken = 0
        for column in earlier[pointers[row] : pointers[row + 1]]:
            taken |= bits[column]
        bits[row] = ~taken & (taken + 1)
    colours = np.array([bit.bit_length() - 1 for bit in bits])
    return colours.astype(np.min_scalar_type(colours.max()))


def _within_memory(limit: float, length: int) -> float:
    return min(limit, MAX_PRODUCT_ENTRIES / max(length, 1))


def _greedy(pattern: Pattern, limit: float) -> np.ndarray | None:
    """Give each column in turn the first colour that none of its rows has met."""
    if np.diff(pattern.indptr).max(initial=0) > limit:
        return None
    columns = pattern.tocsc()
    pointers, rows = memoryview(columns.indptr), memoryview(columns.indices)
    # A row's colours are the bits of an integer.
    met, colours = [0] * pattern.shape[0], np.full(pattern.shape[1], -1, np.int32)
    for column in np.flatnonzero(np.diff(columns.indptr)).tolist():
        own, taken = rows[pointers[column] : pointers[column + 1]], 0
        for row in own:
            taken |= met[row]
        bit = ~taken & (taken + 1)
        if bit.bit_length() > limit:
            return None
        for row in own:
            met[row] |= bit
        colours[column] = bit.bit_length() - 1
    return colours
