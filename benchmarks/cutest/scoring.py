"""Judge an answer from the point alone, whatever its solver said of it."""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import lsq_linear

from benchmarks.cutest.derivatives import derivatives_of
from benchmarks.cutest.problems import Problem
from benchmarks.peers import GTOL

VIOLATION_TOLERANCE = 1e-6
MULTIPLIER_TOLERANCE = 1e-5
# Raised to this power, a tolerance asks for the same share of float32's digits as of float64's.
SINGLE_SHARE = 23 / 52


@dataclass(frozen=True)
class Score:
    """What was measured at an answer. The defaults stand for no answer at all.

    `optimality` is the largest entry of the projected gradient or, under general constraints,
    the largest stationarity or complementarity residual divided by `max(1, max|∇f|)`.
    `single` says that the answer was found in float32.
    """

    value: float = math.inf
    violation: float = math.inf
    optimality: float = math.inf
    constrained: bool = False
    single: bool = False

    def _eased(self, tolerance: float) -> float:
        return tolerance**SINGLE_SHARE if self.single else tolerance

    @property
    def feasible(self) -> bool:
        return math.isfinite(self.value) and self.violation <= self._eased(VIOLATION_TOLERANCE)

    def solved(self, best_f: float | None = None) -> bool:
        """Whether the answer is feasible, and first-order optimal or as low as `best_f`."""
        if not self.feasible:
            return False
        if self.optimality <= self._eased(MULTIPLIER_TOLERANCE if self.constrained else GTOL):
            return True
        if best_f is None:
            return False
        if self.constrained:
            return self.value <= best_f + self._eased(1e-6) * max(1, abs(best_f))
        return self.value <= best_f + self._eased(1e-8) * abs(best_f) + self._eased(1e-12)


def score(problem: Problem, answer: ArrayLike) -> Score:
    """Measure the value, the violation and the optimality of `problem` at `answer`, in float64."""
    measured = _measure(problem, np.asarray(answer, dtype=float))
    return replace(measured, single=np.asarray(answer).dtype == np.float32)


def _measure(problem: Problem, x: np.ndarray) -> Score:
    if not np.isfinite(x).all():
        return Score()
    derivatives = derivatives_of(problem)
    value, gradient = float(derivatives.value(x)), derivatives.gradient(x)
    lower, upper = problem.box
    slacks = np.concatenate([x - lower, upper - x])

    if not problem.constrained:
        # Unlike x − clip(x − g), this does not round a small gradient away beside a large x.
        projected = np.clip(gradient, x - upper, x - lower)
        return Score(value, _largest(np.minimum(slacks, 0)), _largest(projected))

    equalities, inequalities = np.split(derivatives.constraints(x), [derivatives.equalities])
    bounded = np.isfinite(slacks)
    identity = np.eye(x.size)
    normals = np.vstack([derivatives.jacobian(x), np.vstack([identity, -identity])[bounded]])
    slacks = np.concatenate([inequalities, slacks[bounded]])
    violation = _largest(np.concatenate([equalities, np.minimum(slacks, 0)]))
    return Score(value, violation, _multiplier_residual(gradient, normals, slacks), True)


def _multiplier_residual(gradient: np.ndarray, normals: np.ndarray, slacks: np.ndarray) -> float:
    """Return the relative residual of `∇f = normalsᵀ λ` and `λ slack = 0` at the best `λ`.

    The last rows of `normals` go with `slacks`, and their multipliers may not be negative.
    """
    if not all(np.isfinite(array).all() for array in (gradient, normals, slacks)):
        return math.inf
    free = len(normals) - slacks.size
    complementarity = np.hstack([np.zeros((slacks.size, free)), np.diag(slacks)])
    matrix = np.vstack([normals.T, complementarity])
    target = np.concatenate([gradient / max(1, _largest(gradient)), np.zeros(slacks.size)])
    # Columns of one size keep a badly scaled constraint from being taken for a dependent one.
    sizes = np.abs(matrix).max(axis=0)
    matrix /= np.where(sizes > 0, sizes, 1)
    floor = np.concatenate([np.full(free, -np.inf), np.zeros(slacks.size)])
    fit = lsq_linear(
        matrix, target, (floor, np.inf), method="bvls", tol=1e-14, max_iter=10 * len(normals)
    )
    return _largest(fit.fun)


def _largest(array: np.ndarray) -> float:
    """The largest magnitude. A NaN is passed on, and then fails every tolerance."""
    return float(np.max(np.abs(array), initial=0.0))
