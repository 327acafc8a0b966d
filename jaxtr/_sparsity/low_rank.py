"""The part of a curvature that is of low rank, and solves with it beside a sparse part."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

Solve = Callable[[np.ndarray], np.ndarray]


class LowRank(NamedTuple):
    """`Σ signᵢ rowᵢ rowᵢᵀ`."""

    rows: np.ndarray
    signs: np.ndarray

    @classmethod
    def of(cls, gradients: np.ndarray, border: np.ndarray) -> "LowRank":
        """The low-rank part of a curvature, diagonalised.

        `gradients` are those of the lifted sums and then of the full residuals. `border` is the
        sums' rows of the lower triangle, with columns for the variables and then the sums.
        """
        (count, size), sums = gradients.shape, len(border)
        rows = np.nan_to_num(np.vstack([gradients, border[:, :size]]), posinf=0, neginf=0)
        core = np.diag(np.arange(count + sums) < count).astype(float)
        core[:sums, :sums] = border[:, size:]
        core[count:, :sums] = np.eye(sums)
        # With rows of one length, the eigenvalues do not depend on the units of the sums.
        lengths = np.linalg.norm(rows, axis=1)
        values, vectors = np.linalg.eigh(np.nan_to_num(lengths[:, None] * core * lengths), "L")
        rows = (vectors * np.abs(values) ** 0.5).T @ (rows / np.where(lengths, lengths, 1)[:, None])
        return cls(rows[values != 0], np.sign(values[values != 0]))

    @property
    def diagonal(self) -> np.ndarray:
        return self.signs @ self.rows**2

    def times(self, vector: np.ndarray) -> np.ndarray:
        return (self.signs * (self.rows @ vector)) @ self.rows

    def added_to(self, solve: Solve, negative: int) -> Solve | None:
        """A solve with `A` plus this matrix, by Woodbury's formula, from the `solve` with `A`.

        `None` unless the sum is positive definite. That follows from the number of `negative`
        eigenvalues of `A`, since inertias add (Haynsworth 1968).
        """
        rows, signs = self
        if negative > (positive := np.sum(signs > 0)):
            return None
        solved = np.array([solve(row) for row in rows]).reshape(rows.shape)
        if not np.isfinite(capacitance := np.diag(signs) + rows @ solved.T).all():
            return None
        units = np.maximum(np.abs(np.diag(capacitance)), 1) ** -0.5
        values, vectors = np.linalg.eigh(units[:, None] * capacitance * units)
        if not values.all() or negative + np.sum(values > 0) != positive:
            return None
        images = (units[:, None] * vectors).T @ solved
        return lambda vector: solve(vector) - (images @ vector / values) @ images
