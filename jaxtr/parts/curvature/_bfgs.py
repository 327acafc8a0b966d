"""BFGS with a dense matrix."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtr._linalg.vectors import dot, matvec, norm
from jaxtr._problem.problem import Problem
from jaxtr._records.iteration import Point, Trial, work
from jaxtr._subproblems.quadratic import Dense
from jaxtr.parts._parameters import check_counts, check_ranges
from jaxtr.parts.curvature._base import Curvature, Secant, check_dense, first_curvature


class _BFGSState(NamedTuple):
    matrix: Array
    skipped: Array
    """How many of the latest steps in a row had `sᵀy ≤ 0`."""


@dataclass(frozen=True)
class BFGS(Curvature):
    """`B₊ = B − B s sᵀB / sᵀBs + y yᵀ / sᵀy`.

    Attributes:
        initial: `B₀` as a multiple of the identity. By default `|f₀|`, or `‖g₀‖` if `f₀ ≈ 0`.
        max_skips: A step with `sᵀy ≤ 0` is skipped. After this many in a row, each further one
            halves the curvature along `s`, so that steps can grow on a function with no minimum.
    """

    initial: float | None = None
    max_skips: int = 10
    provides = frozenset({"product", "solve", "norm", "factor"})

    def __post_init__(self) -> None:
        check_ranges(self, initial="(0, inf)")
        check_counts(self, "max_skips")

    def check(self, problem: Problem) -> None:
        check_dense("BFGS", problem.size, problem)

    def init(self, problem: Problem, point: Point) -> _BFGSState:
        height, slope = jnp.abs(point.value), norm(point.grad)
        size = self.initial or jnp.where(height > problem.eps * slope, height, slope)
        identity = jnp.eye(problem.size, dtype=point.x.dtype)
        return _BFGSState(first_curvature(size, problem, point) * identity, jnp.int32(0))

    def update(self, state: _BFGSState, secant: Secant, trial: Trial) -> _BFGSState:
        matrix, length = state.matrix, norm(secant.step)
        step, change = secant.step / length, secant.change / length
        image = matvec(matrix, step)
        curved = dot(step, change) > 0
        skipped = jnp.where(curved, 0, state.skipped + 1)
        change = jnp.where(curved, change, jnp.where(skipped > self.max_skips, image / 2, image))
        # Square roots keep the matrix exactly symmetric, and its terms in range.
        old, new = image / jnp.sqrt(dot(step, image)), change / jnp.sqrt(dot(step, change))
        updated = matrix - jnp.outer(old, old) + jnp.outer(new, new)
        # Rounding can cost `B` its definiteness, which no later update would restore.
        gain = dot(new, new)
        fresh = jnp.where(gain < jnp.inf, gain * jnp.eye(len(step), dtype=step.dtype), matrix)
        sound = jnp.all(jnp.isfinite(updated)) & jnp.all(jnp.diagonal(updated) > 0)
        return _BFGSState(jnp.where(sound, updated, fresh), skipped)

    def quadratic(self, state: _BFGSState, problem: Problem, point: Point) -> tuple[Dense, Array]:
        return Dense(point.grad, state.matrix), work()
