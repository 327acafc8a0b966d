"""Sparse matrices whose pattern is worked out once, and whose entries are computed many times.

SciPy's products find their pattern anew each time, and drop an entry that happens to be zero.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from jaxtr._tracing.dependence.rows import Budget, Pattern

Arrays = Sequence[np.ndarray]
Evaluator = Callable[[Arrays], np.ndarray]


def coordinates(pattern: Pattern) -> tuple[np.ndarray, np.ndarray]:
    """The row and the column of each entry, in order. It sorts the pattern in place."""
    pattern.sort_indices()
    rows = np.arange(pattern.shape[0], dtype=pattern.indices.dtype)
    return np.repeat(rows, np.diff(pattern.indptr)), pattern.indices


@dataclass(frozen=True, eq=False)
class Formula:
    """The matrix whose entries are `source(arrays)[places]`, in the order of the pattern's."""

    pattern: Pattern
    source: Evaluator
    places: np.ndarray
    work: int = 0
    """How many terms `source` adds up."""

    def entries(self, arrays: Arrays) -> np.ndarray:
        return self.source(arrays).take(self.places)

    def rearranged(self, change: Callable[[sparse.csr_array], sparse.sparray]) -> "Formula":
        """The formula for `change(matrix)`, where `change` only moves entries or drops them."""
        parts = self.places + 1, self.pattern.indices, self.pattern.indptr
        moved = change(sparse.csr_array(parts, shape=self.pattern.shape)).tocsr()
        moved.sort_indices()
        return Formula(moved.astype(bool), self.source, moved.data - 1, self.work)

    def below_identity(self, order: int) -> "Formula":
        """The formula for `[I 0; matrix]`, where `I` has this `order`."""
        ones = sparse.eye_array(order, self.pattern.shape[1], dtype=bool, format="csr")
        places = np.append(np.zeros(order, np.int64), 1 + np.arange(self.pattern.nnz))
        stacked = sparse.vstack([ones, self.pattern], format="csr")
        return Formula(stacked, lambda arrays: np.append(1.0, self.entries(arrays)), places)

    def with_diagonal(self) -> "Formula":
        """The same matrix, with a place for each entry of the diagonal."""
        pattern = self.pattern + sparse.eye_array(*self.pattern.shape, dtype=bool, format="csr")
        if pattern.nnz == self.pattern.nnz:
            return self
        places = np.zeros(pattern.nnz, np.int64)
        places[_entry_numbers(pattern, *coordinates(self.pattern))] = 1 + np.arange(
            self.pattern.nnz
        )
        return Formula(
            pattern, lambda arrays: np.append(0, self.entries(arrays)), places, self.work
        )


def product(left: Formula, right: Formula, budget: Budget) -> Formula:
    """`left @ right`."""
    rows, links = coordinates(left.pattern)
    counts = np.diff(right.pattern.indptr)[links]
    budget.spend(counts.sum())
    firsts = np.repeat(np.arange(len(links)), counts)
    offsets = right.pattern.indptr[links] + counts - counts.cumsum()
    seconds = np.arange(len(firsts)) + offsets[firsts]
    pattern, work = left.pattern @ right.pattern, left.work + right.work + len(firsts)
    places = _entry_numbers(pattern, rows[firsts], right.pattern.indices[seconds])
    order, pointers = _by_place(places, pattern.nnz)
    firsts, seconds = left.places[firsts[order]], right.places[seconds[order]]
    if len(firsts) == pattern.nnz and np.bincount(firsts).max(initial=0) <= 1:
        return Formula(pattern, _scaled(left, right, firsts, seconds), firsts, work)
    firsts = firsts.astype(pointers.dtype)

    def source(arrays: Arrays) -> np.ndarray:
        values, parts = left.source(arrays), (right.source(arrays).take(seconds), firsts, pointers)
        return sparse.csr_array(parts, shape=(pattern.nnz, len(values))) @ values

    return Formula(pattern, source, np.arange(pattern.nnz), work)


def _scaled(left: Formula, right: Formula, firsts: np.ndarray, seconds: np.ndarray) -> Evaluator:
    """The `source` of a product in which each entry has one term, and so is a scaled one of `left`.

    The factors that a plain gather gives are all one, and then nothing is multiplied.
    """
    used = np.flatnonzero(np.bincount(seconds))

    def source(arrays: Arrays) -> np.ndarray:
        values, factors = left.source(arrays), right.source(arrays)
        if np.any(factors[used] != 1):
            values = values.copy()
            values[firsts] *= factors[seconds]
        return values

    return source


def lower_gram(matrix: Formula, budget: Budget) -> Formula:
    """The lower triangle of `matrixᵀ matrix`. Rows with the same columns make one dense block."""
    blocks, size = _blocks(matrix.pattern), matrix.pattern.shape[1]
    sizes = [len(block) * block.shape[2] ** 2 for block in blocks]
    budget.spend(sum(sizes) / 2)
    starts, triples = np.cumsum([0, *sizes]), [np.zeros((3, 0), np.int32)]
    for block, start in zip(blocks, starts, strict=False):
        (count, _, width), own = block.shape, matrix.pattern.indices[block[:, 0]]
        down, across = np.tril_indices(width)
        terms = start + width**2 * np.arange(count)[:, None] + width * down + across
        triples.append(np.array([own[:, down], own[:, across], terms], np.int32).reshape(3, -1))
    rows, columns, terms = np.concatenate(triples, axis=1)
    pattern = Pattern((np.ones(len(rows), bool), (rows, columns)), shape=(size, size))
    order, pointers = _by_place(_entry_numbers(pattern, rows, columns), pattern.nnz)
    parts = np.ones(len(order)), terms[order], pointers
    adding = sparse.csr_array(parts, shape=(pattern.nnz, starts[-1]))
    blocks = [matrix.places[block] for block in blocks]

    def source(arrays: Arrays) -> np.ndarray:
        values, products = matrix.source(arrays), np.empty(starts[-1])
        for block, own in zip(blocks, np.split(products, starts[1:-1]), strict=False):
            dense, (count, height, width) = values.take(block), block.shape
            multiply: Any = np.matmul if height > 1 else np.multiply
            # NumPy has a slower routine for an array times its own transpose.
            multiply(dense.copy().mT, dense, out=own.reshape(count, width, width))
        return adding @ products

    return Formula(pattern, source, np.arange(pattern.nnz), matrix.work + 2 * len(rows))


def _blocks(pattern: Pattern) -> list[np.ndarray]:
    """For each shape of block, the numbers of the entries in all the blocks of that shape."""
    # Hash each row's set of columns. Two different sets collide with probability 2⁻⁶⁴.
    random = np.random.default_rng(0)
    marks = pattern @ random.integers(2**64, size=pattern.shape[1], dtype=np.uint64)
    order = np.argsort(marks, kind="stable")
    _, starts, heights = np.unique(marks[order], return_index=True, return_counts=True)
    widths = np.diff(pattern.indptr)[order[starts]]
    shapes, blocks = heights * (pattern.shape[1] + 1) + widths, []
    for shape in np.unique(shapes[widths > 0]):
        height, width = divmod(int(shape), pattern.shape[1] + 1)
        # In the order of their rows, the entries are read from nearby places.
        own = starts[shapes == shape]
        rows = order[own[np.argsort(order[own]), None] + np.arange(height)]
        blocks.append(pattern.indptr[rows][..., None] + np.arange(width))
    return blocks


def _entry_numbers(pattern: Pattern, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """The indices, among a pattern's stored entries, of those at `rows` and `columns`."""
    width, (own_rows, own_columns) = np.int64(pattern.shape[1]), coordinates(pattern)
    return np.searchsorted(own_rows * width + own_columns, rows * width + columns)


def _by_place(places: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The order that sorts terms by the entry that they add to, and where each entry's begin."""
    pointers = np.append(0, np.cumsum(np.bincount(places, minlength=count)))
    return np.argsort(places, kind="stable"), pointers.astype(np.int32)
