"""The libraries that factorise a sparse symmetric matrix, given by its lower triangle.

Each predicts its cost for a factorisation and two solves, in the units of `costs`.
"""

import functools
import importlib
from typing import Any, Protocol

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse import csgraph

from jaxtr._sparsity.fill import MAX_FACTOR_BYTES, Fill
from jaxtr._sparsity.formulas import coordinates
from jaxtr._tracing.dependence.rows import Pattern


class Library(Protocol):
    """Keeps its analysis of one pattern, and one factor. One thread uses it at a time."""

    def __init__(self, lower: Pattern) -> None: ...

    @staticmethod
    def cost(lower: Pattern, fill: Fill) -> float:
        """The predicted cost for this pattern, or infinity if the library cannot be used."""

    def factorise(self, entries: np.ndarray) -> np.ndarray | None:
        """Factorise; return the pivots in the order of the variables, or `None` on failure."""

    def solve(self, vector: np.ndarray) -> np.ndarray:
        """Solve with the latest factor."""


class Qdldl:
    """`LDLᵀ` with no pivoting, column by column (Stellato et al. 2020). Pivots may be negative."""

    def __init__(self, lower: Pattern) -> None:
        identity = np.equal(*coordinates(lower)).astype(np.float64)
        parts = identity, lower.indices, lower.indptr
        self._upper = sparse.csc_matrix(parts, shape=lower.shape)
        self._solver: Any = None

    @staticmethod
    def cost(lower: Pattern, fill: Fill) -> float:
        return 1.3 * fill.operations + 30 * fill.entries + 100 * lower.shape[0]

    def factorise(self, entries: np.ndarray) -> np.ndarray | None:
        import qdldl

        if self._solver is None:
            # At a zero pivot the constructor raises and leaks, where `update` leaves it to be seen.
            self._solver = qdldl.Solver(self._upper, upper=True)
        self._upper.data = entries
        self._solver.update(self._upper, upper=True)
        _, pivots, order = self._solver.factors()
        placed = np.empty_like(pivots)
        placed[order] = pivots
        return placed if pivots.all() else None

    def solve(self, vector: np.ndarray) -> np.ndarray:
        return self._solver.solve(vector)


class BandCholesky:
    """LAPACK's `LLᵀ` of a definite band, which is quickest on a long, thin mesh."""

    def __init__(self, lower: Pattern) -> None:
        self._position, width = narrowest(lower)
        rows, columns = (self._position[ends] for ends in coordinates(lower))
        self._places = np.minimum(rows, columns) * (width + 1) + np.abs(rows - columns)
        self._band, self._order = np.empty((lower.shape[0], width + 1)), np.argsort(self._position)

    @staticmethod
    def cost(lower: Pattern, fill: Fill) -> float:
        size, width = lower.shape[0], narrowest(lower)[1] + 1
        # The band is in float64.
        fits = 8 * size * width <= MAX_FACTOR_BYTES
        return size * (0.1 * width**2 + 12 * width + 250) if fits else np.inf

    def factorise(self, entries: np.ndarray) -> np.ndarray | None:
        self._band.fill(0)
        self._band.ravel()[self._places] = entries
        self._factor, failed = lapack.dpbtrf(self._band.T, lower=True, overwrite_ab=True)
        return None if failed else self._factor[0, self._position] ** 2

    def solve(self, vector: np.ndarray) -> np.ndarray:
        return lapack.dpbtrs(self._factor, vector[self._order], lower=True)[0][self._position]


def narrowest(lower: Pattern) -> tuple[np.ndarray, int]:
    """Each variable's position in the ordering with the narrower band, and that band's width.

    The ordering is the variables' own, or the reverse of Cuthill and McKee's (1969).
    """
    rows, columns = coordinates(lower)
    positions = np.arange(lower.shape[0]), np.argsort(csgraph.reverse_cuthill_mckee(lower))
    widths = [int(np.abs(position[rows] - position[columns]).max()) for position in positions]
    return positions[np.argmin(widths)], min(widths)


class Cholmod:
    """`LLᵀ` in dense blocks (Chen, Davis, Hager and Rajamanickam 2008), for a definite matrix."""

    def __init__(self, lower: Pattern) -> None:
        self._cvxopt, (rows, columns) = cvxopt(), coordinates(lower)
        self._upper = self._cvxopt.spmatrix(1.0, columns.astype(int), rows.astype(int))
        self._factor = self._cvxopt.cholmod.symbolic(self._upper, uplo="U")

    @staticmethod
    def cost(lower: Pattern, fill: Fill) -> float:
        copying = 30 * fill.entries + 60 * lower.nnz + 1000 * lower.shape[0]
        return 0.15 * fill.operations + copying if cvxopt() else np.inf

    def factorise(self, entries: np.ndarray) -> np.ndarray | None:
        self._upper.V = self._cvxopt.matrix(entries)
        try:
            self._cvxopt.cholmod.numeric(self._upper, self._factor)
        except ArithmeticError:
            return None
        roots = self._cvxopt.cholmod.diag(self._factor)
        self._cvxopt.cholmod.solve(self._factor, roots, sys=8)  # This undoes the ordering.
        return np.asarray(roots)[:, 0] ** 2

    def solve(self, vector: np.ndarray) -> np.ndarray:
        solution = self._cvxopt.matrix(vector)
        self._cvxopt.cholmod.solve(self._factor, solution)
        return np.asarray(solution)[:, 0]


@functools.cache
def cvxopt() -> Any:
    """The package that brings CHOLMOD, or `None` if it is not installed."""
    try:
        importlib.import_module("cvxopt.cholmod")
    except ImportError:
        return None
    return importlib.import_module("cvxopt")


def cheapest(lower: Pattern, fill: Fill, definite: bool) -> tuple[type[Library], float]:
    """The cheapest library for a pattern, and its cost.

    `definite` admits those that factorise only positive definite matrices.
    """
    able: list[type[Library]] = [Qdldl, BandCholesky, Cholmod] if definite else [Qdldl]
    return min(((each, each.cost(lower, fill)) for each in able), key=lambda pair: pair[1])
