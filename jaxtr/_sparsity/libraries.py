"""The libraries that factorise a sparse symmetric matrix, given by its lower triangle."""

import functools
import importlib
from typing import Any, Protocol

import numpy as np
import qdldl
from scipy import sparse

from jaxtr._jaxprs.dependence.rows import Pattern
from jaxtr._sparsity.formulas import coordinates


class Library(Protocol):
    """Keeps its analysis of one pattern, and one factor. One thread uses it at a time."""

    def __init__(self, lower: Pattern) -> None: ...

    def factorise(self, entries: np.ndarray) -> np.ndarray | None:
        """The pivots, each in the place of its variable; `None` if that fails."""

    def solve(self, vector: np.ndarray) -> np.ndarray:
        """With the last factor."""


class Qdldl:
    """`LDLᵀ` with no pivoting, one column at a time (Stellato et al. 2020). Any signs will do."""

    def __init__(self, lower: Pattern) -> None:
        parts = np.zeros(lower.nnz), lower.indices, lower.indptr
        self._upper = sparse.csc_matrix(parts, shape=lower.shape)
        self._solver: Any = None

    def factorise(self, entries: np.ndarray) -> np.ndarray | None:
        self._upper.data = entries
        if self._solver is not None:
            self._solver.update(self._upper, upper=True)
        else:
            try:
                self._solver = qdldl.Solver(self._upper, upper=True)
            except RuntimeError:  # It met a zero pivot, which `update` leaves for us to see.
                return None
        _, pivots, order = self._solver.factors()
        placed = np.empty_like(pivots)
        placed[order] = pivots
        return placed if pivots.all() else None

    def solve(self, vector: np.ndarray) -> np.ndarray:
        return self._solver.solve(vector)


class Cholmod:
    """`LLᵀ` in dense blocks (Chen, Davis, Hager and Rajamanickam 2008), for a definite matrix."""

    def __init__(self, lower: Pattern) -> None:
        self._cvxopt, (rows, columns) = cvxopt(), coordinates(lower)
        self._upper = self._cvxopt.spmatrix(1.0, columns.astype(int), rows.astype(int))
        self._factor = self._cvxopt.cholmod.symbolic(self._upper, uplo="U")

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


def ordering(lower: Pattern) -> np.ndarray:
    """The approximate minimum degree order (Amestoy, Davis and Duff 1996) of a full diagonal."""
    # qdldl orders by both triangles and factorises only the upper, which here is an identity.
    matrix = sparse.csc_matrix(lower, dtype=np.float64)
    return qdldl.Solver(matrix, upper=True).factors()[2]
