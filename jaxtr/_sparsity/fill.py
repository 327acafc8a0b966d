"""How large a sparse Cholesky factor would be, found without computing it."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from jaxtr._sparsity.formulas import coordinates
from jaxtr._tracing.dependence.rows import Pattern

# With a copy that is made for its pivots, an entry of a factor takes 32 bytes.
MAX_FACTOR_BYTES, ENTRY_BYTES = 2**31, 32
# Any graph of this many nodes is ordered in a second or two, yet its fill can exceed that limit.
COARSE_SIZE = 20_000


class Fill(NamedTuple):
    """The number of entries in a factor, and of the arithmetic operations that compute it."""

    entries: int
    operations: float


def predict(lower: Pattern) -> Fill:
    """The fill of the symmetric matrix with this lower triangle, in the minimum degree ordering.

    Beyond the limit of memory it may be too low. Ordering a large graph with much fill takes
    minutes, so a coarsened graph, which fills in less, is tried first.
    """
    if lower.shape[0] > 3 * COARSE_SIZE:
        coarse = predict(_contracted(lower))
        if coarse.entries * ENTRY_BYTES > MAX_FACTOR_BYTES:
            return coarse
    position = np.argsort(ordering(lower))
    rows, columns = coordinates(lower)
    counts = column_counts(position[rows], position[columns], lower.shape[0])
    return Fill(int(counts.sum()), float(np.sum(counts.astype(float) ** 2)))


def _contracted(lower: Pattern) -> Pattern:
    """The graph in which each node is merged into the nearest of `COARSE_SIZE` random ones."""
    centres = np.sort(np.random.default_rng(0).choice(lower.shape[0], COARSE_SIZE, replace=False))
    nearest = csgraph.dijkstra(
        lower, directed=False, indices=centres, return_predecessors=True, min_only=True
    )[2]
    # A component with no centre falls into the first.
    cells = np.searchsorted(centres, nearest)
    first, second = (cells[ends] for ends in coordinates(lower))
    ends = np.maximum(first, second), np.minimum(first, second)
    return Pattern((np.ones(len(first), bool), ends), shape=(COARSE_SIZE, COARSE_SIZE))


def ordering(lower: Pattern) -> np.ndarray:
    """The approximate minimum degree ordering (Amestoy, Davis and Duff 1996).

    The pattern must have every entry of its diagonal.
    """
    import qdldl  # Nothing but a sparse factorisation needs it.

    # qdldl orders by both triangles and factorises only the upper, which here is an identity.
    return qdldl.Solver(sparse.csc_matrix(lower, dtype=np.float64), upper=True).factors()[2]


def column_counts(first: np.ndarray, second: np.ndarray, size: int) -> np.ndarray:
    """The entries in each column of the factor, in a postorder (Gilbert, Ng and Peyton 1994).

    A row of the factor is the union of the paths from the matrix's own entries in that row up the
    elimination tree to the diagonal. Marks at their ends and their meetings add up to the counts.
    """
    own = np.arange(size)
    rows, columns = np.maximum(first, second), np.minimum(first, second)
    rank, parent, descendants = _postordered(_elimination_tree(rows, columns, size))
    ends = rank[np.append(rows, own)], rank[np.append(columns, own)]
    rows, columns = coordinates(Pattern((np.ones(len(ends[0]), bool), ends), shape=(size, size)))
    paired = rows[1:] == rows[:-1]
    # In a postorder, the least common ancestor of nodes `i < j` is the largest of `parent[i:j]`.
    meetings = _range_maxima(parent, columns[:-1][paired], columns[1:][paired])
    marks = np.bincount(columns, minlength=size + 1)
    marks -= np.bincount(np.append(meetings, parent), minlength=size + 1)
    totals = np.append(0, np.cumsum(marks))
    return totals[own + 1] - totals[own + 1 - descendants]


def _elimination_tree(rows: np.ndarray, columns: np.ndarray, size: int) -> list[int]:
    """Each node's parent, or `size` for a root (Liu 1986)."""
    # Only the edges that join two components matter, and a spanning forest has just those.
    graph = sparse.csr_array((rows + 1.0, (rows, columns)), shape=(size, size))
    forest = csgraph.minimum_spanning_tree(graph).tocoo()
    edges = np.sort([forest.row, forest.col], axis=0)
    parent, leader = [size] * size, list(range(size))
    for node, row in zip(*edges[:, np.argsort(edges[1], kind="stable")].tolist(), strict=True):
        while leader[node] != node:
            leader[node], node = row, leader[node]
        parent[node] = leader[node] = row
    return parent


def _postordered(parent: list[int]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each node's rank in a postorder; and by rank, its parent and the size of its subtree."""
    size = len(parent)
    descendants = [1] * (size + 1)
    for node, above in enumerate(parent):
        descendants[above] += descendants[node]
    rank, vacant = [size] * (size + 1), [size] * (size + 1)
    for node in reversed(range(size)):
        rank[node] = vacant[node] = vacant[parent[node]] - 1
        vacant[parent[node]] -= descendants[node]
    ranks = np.array(rank)
    order = np.argsort(ranks[:size])
    return ranks, ranks[np.array(parent)[order]], np.array(descendants)[order]


def _range_maxima(values: np.ndarray, starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
    """The largest of each `values[start:stop]`, which two windows of a power of two cover."""
    levels, maxima = np.frexp(stops - starts)[1] - 1, np.empty_like(starts)
    for level in range(levels.max(initial=-1) + 1):
        here, width = levels == level, 2**level
        maxima[here] = np.maximum(values[starts[here]], values[stops[here] - width])
        values = np.maximum(values[:-width], values[width:])
    return maxima
