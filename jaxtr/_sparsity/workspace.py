"""The host's copy of one matrix, and its latest factor, in float64 whatever the solve's dtype."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from jaxtr._sparsity.formulas import coordinates
from jaxtr._sparsity.low_rank import Solve
from jaxtr._sparsity.structure import Structure
from jaxtr._tracing.dependence.rows import Pattern

# The diagonal is raised by the share `ROUNDING`, so that a semidefinite matrix factorises; or by
# `REGULARISATION` if the matrix is singular, or may be so without its term of low rank.
ROUNDING, REGULARISATION = 1e-15, 1e-11
# A pivot below this share of its diagonal entry, for each variable, shows a singular matrix.
SINGULAR = 1e-13
# Steps of iterative refinement after Woodbury's formula, which loses digits where the sparse part
# is nearly singular.
REFINEMENTS = 2


class Workspace:
    """Products and solves with `W B W + shift I`, for a curvature `B` and diagonal weights `W`.

    A weight of zero leaves a variable out.
    """

    def __init__(self, structure: Structure) -> None:
        self.structure, self._library = structure, structure.library(structure.leading)
        pattern = structure.leading
        self._triangles, self._magnitudes = _triangles(pattern), _triangles(pattern)
        self._on_diagonal = pattern.indptr[1:] - 1
        self.singular = False
        """Once one of a solve's matrices is, the next is taken to be, which saves a failure."""

    def assemble(self, derivatives: Sequence[np.ndarray], begins: bool = False) -> None:
        """Assemble `B`. If a solve `begins` with it, forget whether the last one was singular."""
        self.singular &= not begins
        self._entries, self._low_rank = self.structure.assembled(derivatives)
        self._triangles[0].data = self._triangles[1].data = self._entries
        if not self.structure.squares:
            self._magnitudes[0].data = self._magnitudes[1].data = np.abs(self._entries)
        self._eps = float(np.finfo(derivatives[0].dtype).eps)
        self._own_diagonal = self.diagonal = self._entries[self._on_diagonal]
        if self._low_rank is not None:
            self.diagonal = self.diagonal + self._low_rank.diagonal
        self._factorised: tuple[np.ndarray, float] | None = None

    def product(self, weights: np.ndarray, vector: np.ndarray) -> np.ndarray:
        """`W B W vector`."""
        return weights * self._times(weights * vector)

    def _times(self, vector: np.ndarray) -> np.ndarray:
        image = _symmetric_product(self._triangles, self._own_diagonal, vector)
        return image if self._low_rank is None else image + self._low_rank.times(vector)

    def norm(self, weights: np.ndarray) -> float:
        """An upper bound on `‖W B W‖`."""
        if self.structure.squares:
            return self.diagonal @ weights**2
        sums = _symmetric_product(self._magnitudes, np.abs(self._own_diagonal), weights)
        rest = 0 if self._low_rank is None else np.sum((self._low_rank.rows * weights) ** 2)
        return np.max(weights * sums) + rest

    def solve(self, weights: np.ndarray, shift: float, vector: np.ndarray) -> np.ndarray | None:
        """`(W B W + shift I)⁻¹ vector`, or `None` if that matrix is not positive definite."""
        # With no shift, one factor serves all weights that leave out the same variables.
        shape, last = weights if shift else weights > 0, self._factorised
        if last is None or last[1] != shift or not np.array_equal(last[0], shape):
            self._factorised = None
            self._free = None if weights.all() else weights > 0
            self._added = shift * self._divided(1.0, weights) ** 2 if shift else 0.0
            self._inverse = self._factorise()
            self._factorised = shape.copy(), shift
        if (inverse := self._inverse) is None:
            return None
        target = self._divided(vector, weights)
        solution = inverse(target)
        for _ in range(REFINEMENTS * (self._low_rank is not None)):
            residual = target - self._times(solution) - self._added * solution
            solution += inverse(self._divided(residual, 1.0))
        if self.singular and self._low_rank is None:
            # Remove the part in the null space, which is only rounding divided by the
            # regularisation.
            solution -= inverse(self._regularisation * solution)
        return self._divided(solution, weights)

    def _divided(self, vector: np.ndarray | float, weights: np.ndarray | float) -> np.ndarray:
        """`vector / weights` in float64, with zeros for the variables that are left out."""
        quotient = np.divide(vector, weights, dtype=np.float64)
        return quotient if self._free is None else np.where(self._free, quotient, 0)

    def _factorise(self) -> Solve | None:
        """Factorise; return a solve that includes the low-rank part, or `None` unless definite."""
        regularised = self.singular or self._low_rank is not None
        squares = self.structure.squares
        share = (
            max(REGULARISATION, self._eps * squares * self.singular) if regularised else ROUNDING
        )
        self._regularisation = share * np.abs(self.diagonal)
        entries, diagonal = self._shifted()
        if self._low_rank is None and not diagonal.min() > 0:
            return None
        pivots = self._library.factorise(entries)
        least = np.nan if pivots is None else np.min(pivots / diagonal)
        flat = len(diagonal) * SINGULAR
        if not regularised and (abs(least) <= flat or (squares and not least > 0)):
            self.singular = True
            return self._factorise()
        if pivots is None or self._low_rank is None:
            return self._library.solve if least > 0 else None
        among_free = self._low_rank._replace(rows=self._divided(self._low_rank.rows, 1.0))
        return among_free.added_to(self._library.solve, int(np.sum(~(pivots > 0))))

    def _shifted(self) -> tuple[np.ndarray, np.ndarray]:
        """The entries to factorise, and those of them on the diagonal."""
        entries, free = self._entries.copy(), self._free
        diagonal = self._own_diagonal + self._regularisation + self._added
        # A variable that nothing depends on has no slope either, and should not make it fail.
        diagonal[diagonal == 0] = ROUNDING * diagonal.max()
        if free is not None:
            rows, columns = coordinates(self.structure.leading)
            entries *= free[rows] & free[columns]
            diagonal[~free] = 1
        entries[self._on_diagonal] = diagonal
        return entries, diagonal


def _triangles(pattern: Pattern) -> tuple[sparse.sparray, sparse.sparray]:
    """A lower triangle and its transpose, whose entries are yet to be set."""
    return (lower := pattern.astype(np.float64)), lower.T


def _symmetric_product(triangles: tuple, diagonal: np.ndarray, vector: np.ndarray) -> np.ndarray:
    return triangles[0] @ vector + triangles[1] @ vector - diagonal * vector
