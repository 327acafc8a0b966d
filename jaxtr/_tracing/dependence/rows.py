"""For each entry of an array, the variables that it may depend on."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from scipy import sparse

Pattern: TypeAlias = sparse.csr_array
"""A boolean matrix."""

# One pattern of this many entries takes a third of a gigabyte, and all of them about ten seconds.
MAX_ENTRIES, MAX_WORK = 2**26, 2**30
# An array with no more dependence in all than this many dense rows is never refused as dense.
FULL_ROWS = 32
# Entries of so few variables are no sign of a dense model, however many entries there are.
NARROW = 32


class NotSparse(Exception):
    """Raised, with the reason, when a problem is dense or its pattern cannot be found."""


@dataclass(frozen=True, eq=False)
class Rows:
    """The dependence of an array: entry `i` depends on the variables in row `ids[i]` of `table`.

    Row 0 is empty. Moving data only moves `ids`. An axis along which they are broadcast costs
    nothing, so neither do the many data points of a dense model.
    """

    table: Pattern
    ids: np.ndarray

    @classmethod
    def of(cls, pattern: Pattern, shape: Sequence[int]) -> "Rows":
        """An array with a row of the pattern for each entry."""
        pointers = np.concatenate([pattern.indptr[:1], pattern.indptr])
        size = (pattern.shape[0] + 1, pattern.shape[1])
        ids = np.arange(1, size[0], dtype=np.int32).reshape(shape)
        return cls(Pattern((pattern.data, pattern.indices, pointers), shape=size), ids)

    @classmethod
    def variables(cls, shape: Sequence[int], first: int, count: int) -> "Rows":
        """An array whose entries are themselves variables, from the `first` of `count`."""
        own = sparse.eye_array(math.prod(shape), count, k=first, dtype=bool, format="csr")
        return cls.of(own, shape)

    def at(self, ids: np.ndarray) -> "Rows":
        """An array with the same table and other `ids`."""
        return Rows(self.table, ids)

    def broadcast(self, shape: Sequence[int]) -> "Rows":
        """The array, broadcast to `shape`."""
        return self.at(np.broadcast_to(self.ids, shape))

    def widened(self, count: int) -> "Rows":
        """The array, with empty columns added to its table to make `count` variables."""
        parts = self.table.data, self.table.indices, self.table.indptr
        return Rows(Pattern(parts, shape=(self.table.shape[0], count)), self.ids)


def compact(array: np.ndarray) -> np.ndarray:
    """A view of an array, with length one on each axis along which it is broadcast."""
    return array[(*(slice(None if stride else 1) for stride in array.strides), ...)]


def on_one_table(arrays: Sequence[Rows]) -> list[Rows]:
    """The arrays with their tables stacked into one, so that their `ids` can be mixed."""
    tables = {id(rows.table): rows.table for rows in arrays}
    if len(tables) == 1:
        return list(arrays)
    heights = np.cumsum([0, *(table.shape[0] for table in tables.values())]).tolist()
    starts = dict(zip(tables, heights, strict=False))
    table = sparse.vstack(list(tables.values()), format="csr")
    moved = (Rows(table, np.asarray(compact(r.ids) + starts[id(r.table)])) for r in arrays)
    return [rows.broadcast(like.ids.shape) for rows, like in zip(moved, arrays, strict=True)]


class Budget:
    """The costly operations on patterns. Each raises `NotSparse` rather than exceed a limit."""

    def __init__(self, width: float, wide_entries: float = np.inf, work: float = np.inf) -> None:
        """An array's entries may depend on `width` variables each, on average; or on `NARROW`, if
        its pattern has more than `wide_entries`. All patterns together may have `work` entries."""
        self._width, self._wide_entries, self._left = width, wide_entries, min(work, MAX_WORK)

    def spend(self, entries: float, times: int = 1) -> None:
        """Charge for a pattern of `entries` that is about to be made, `times` over."""
        self._left -= times * int(entries)
        if entries > MAX_ENTRIES or self._left < 0:
            raise NotSparse("its pattern would pass the limit of memory and time for finding it")

    def checked(self, rows: Rows) -> Rows:
        """Return `rows`, or raise `NotSparse` if its entries depend on too many variables."""
        variables, own, count = rows.table.shape[1], compact(rows.ids), rows.ids.size
        mean = np.diff(rows.table.indptr)[own].sum() / max(own.size, 1)
        width = min(self._width, max(self._wide_entries / max(count, 1), NARROW))
        if mean > width and mean * count > FULL_ROWS * variables:
            raise NotSparse(
                f"it is dense: {count:,} of its terms depend on {mean:,.0f} variables each"
            )
        return rows

    def pattern(self, rows: Rows) -> Pattern:
        """The pattern with a row for each entry of an array."""
        ids = self.checked(rows).ids.ravel()
        self.spend(np.diff(rows.table.indptr)[ids].sum())
        return rows.table[ids]

    def product(self, left: Pattern, right: Pattern) -> Pattern:
        """For each row of `left`, the union of the rows of `right` that it picks."""
        picked = np.diff(right.indptr)[left.indices].sum()
        # The rows that are read overlap, so the charge may be as low as a quarter of them.
        self.spend(max(min(picked, left.shape[0] * right.shape[1]), picked / 4))
        return left @ right

    def union(self, arrays: Sequence[Rows], shape: Sequence[int]) -> Rows:
        """The entrywise union of some arrays' dependence, broadcast to `shape`."""
        arrays = [rows.broadcast(shape) for rows in arrays]
        common = np.broadcast_shapes(*(compact(rows.ids).shape for rows in arrays))
        first, *others = (rows.at(compact(rows.ids)).broadcast(common) for rows in arrays)
        if all(r.table is first.table and np.array_equal(r.ids, first.ids) for r in others):
            return arrays[0]
        for rows in arrays:
            self.checked(rows)
        total = sum((self.pattern(rows) for rows in others), self.pattern(first))
        return Rows.of(total, common).broadcast(shape)

    def scatter_union(self, rows: Rows, places: np.ndarray, shape: Sequence[int]) -> Rows:
        """An array of `shape`, in which each entry has the union of those of `rows` sent to it.

        `places` has the flat index that each is sent to, or −1 to drop it.
        """
        places, ids = (each.ravel() for each in np.broadcast_arrays(places, rows.ids))
        sent = (places >= 0) & (ids > 0)
        size = (math.prod(shape), rows.table.shape[0])
        picks = Pattern((np.ones(sent.sum(), bool), (places[sent], ids[sent])), shape=size)
        return self.checked(Rows.of(self.product(picks, rows.table), shape))

    def union_along(self, rows: Rows, axes: Sequence[int]) -> Rows:
        """The union along some axes, which are kept with length one."""
        own = rows.at(compact(rows.ids))
        shape, kept = (
            [1 if axis in axes else length for axis, length in enumerate(array.ids.shape)]
            for array in (rows, own)
        )
        if own.ids.shape == tuple(kept):
            return own.broadcast(shape)
        return self.scatter_union(own, np.arange(math.prod(kept)).reshape(kept), kept).broadcast(
            shape
        )
