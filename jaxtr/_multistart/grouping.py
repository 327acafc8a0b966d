"""Grouping points by distance, on the host, fast enough for a million of them."""

import numpy as np

# Points in one cell of this width are taken as one, which leaves few for the neighbour search.
CELL = 1 / 8
# Cell edges lie off round numbers, where minima tend to be.
OFFSET = 0.382


def leaders(points: np.ndarray, rtol: float, atol: float) -> np.ndarray:
    """For each row, the index of the earliest row that leads a group within tolerance of it.

    Rows join a leader, never each other, so a valley of minima does not chain into one group.
    """
    # In these coordinates the tolerance is 1 everywhere: `atol` near zero, `rtol` far from it.
    points = np.arcsinh(points.astype(np.float64) * (rtol / atol)) / rtol
    cells = np.ascontiguousarray(np.floor(points / CELL + OFFSET))
    rows = cells.view(np.dtype((np.void, cells.shape[1] * cells.itemsize))).ravel()
    _, first, cell = np.unique(rows, return_index=True, return_inverse=True)
    order = np.argsort(first)
    leader = np.empty_like(first)
    leader[order] = first[order][_sweep(points[first[order]])]
    return leader[cell]


def _sweep(points: np.ndarray) -> np.ndarray:
    """The leader of each point. In order, each point with none leads all such within 1 of it."""
    from scipy.spatial import KDTree  # Importing it would slow `import jaxtr` down.

    tree = KDTree(points, balanced_tree=False)
    has_neighbour = np.empty(len(points), bool)
    # In the tree's own order, one search after another visits the same memory.
    distances, _ = tree.query(points[tree.indices], k=[2], p=np.inf, distance_upper_bound=1)
    has_neighbour[tree.indices] = np.isfinite(distances[:, 0])
    leader = np.where(has_neighbour, -1, np.arange(len(points)))
    for index in np.flatnonzero(has_neighbour):
        if leader[index] < 0:
            near = np.array(tree.query_ball_point(points[index], 1, p=np.inf))
            leader[near[leader[near] < 0]] = index
    return leader
