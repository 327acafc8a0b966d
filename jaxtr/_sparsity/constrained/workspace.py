"""The host's factor of one primal-dual matrix, in float64 whatever the solve's dtype."""

from collections.abc import Sequence

import numpy as np

from jaxtr._linalg.refinement import refined_on_host
from jaxtr._sparsity.constrained.structure import KKTPattern
from jaxtr._sparsity.libraries import Qdldl

# The primal and dual regularisation, added to the diagonal. The factor is stable because the size
# of their product exceeds epsilon (Gill, Saunders and Shinnerl 1996).
REGULARISATION = 1e-5, -1e-10
# That can swamp the least eigenvalues of a long chain. If refinement fails, this is tried instead.
WEAK_REGULARISATION = 1e-14, -1e-14
# The weakly regularised solution is taken only if it is accurate, or cuts the error to this share.
# If constraints contradict each other, neither is accurate.
GAIN = 0.01


class KKTWorkspace:
    """Factorises and solves with a scaled matrix, whose entries are at most about 1."""

    def __init__(self, structure: KKTPattern) -> None:
        self.structure, (pattern, self._places) = structure, structure.lower
        self._library, self._weak = Qdldl(pattern), Qdldl(pattern)
        self._lower, self._on_diagonal = pattern.astype(np.float64), pattern.indptr[1:] - 1
        self._upper = self._lower.T
        counts = *structure.shape[::-1], structure.border
        self._shifts, self._weak_shifts = (
            np.repeat([*own, 0], counts) for own in (REGULARISATION, WEAK_REGULARISATION)
        )

    def assemble(self, arrays: Sequence[np.ndarray], begins: bool) -> None:
        """Factorise the matrix with the entries `arrays[0]`, from `KKTPattern.listed`."""
        entries = arrays[0].take(self._places).astype(np.float64, copy=False)
        self._diagonal = entries[self._on_diagonal]
        self._lower.data = self._upper.data = entries
        self._has_weak: bool | None = None
        self.positive = self._factorise(self._library, self._shifts)

    def _factorise(self, library: Qdldl, shifts: np.ndarray) -> bool:
        """Factorise with `shifts` on the diagonal; return whether the inertia is a minimum's."""
        shifted = self._lower.data.copy()
        shifted[self._on_diagonal] = self._diagonal + shifts
        pivots, (count, size) = library.factorise(shifted), self.structure.shape
        # A row of low rank that adds to the Hessian brings a negative pivot (Haynsworth 1968).
        expected = count + np.count_nonzero(self._diagonal[size + count :] < 0)
        return pivots is not None and np.count_nonzero(~(pivots > 0)) == expected

    def solve(self, target: np.ndarray, refine: bool) -> np.ndarray | float:
        """Solve, with iterative refinement if `refine`. NaN unless the inertia is a minimum's."""
        if not self.positive:
            return np.nan
        whole = np.zeros(len(self._diagonal))
        whole[: len(target)] = target
        return (self._refined(whole) if refine else self._library.solve(whole))[: len(target)]

    def _refined(self, target: np.ndarray) -> np.ndarray:
        solution, error = refined_on_host(self._library.solve, self._times, target)
        if error <= 1:
            return solution
        if self._has_weak is None:
            self._has_weak = self._factorise(self._weak, self._weak_shifts)
        if not self._has_weak:
            return solution
        other, its_error = refined_on_host(self._weak.solve, self._times, target)
        return other if its_error < max(GAIN * error, 1) else solution

    def _times(self, vector: np.ndarray) -> np.ndarray:
        return self._lower @ vector + self._upper @ vector - self._diagonal * vector
