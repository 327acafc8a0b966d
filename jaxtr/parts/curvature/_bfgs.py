"""BFGS with a dense matrix."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jaxtr._linalg.quadratic import Dense
from jaxtr._linalg.vectors import dot, matvec, norm
from jaxtr.parts._parameters import check_ranges
from jaxtr.parts._problem import Problem
from jaxtr.parts._records import Point, Trial, work
from jaxtr.parts.curvature._base import Curvature, Secant, check_dense


@dataclass(frozen=True)
class BFGS(Curvature):
    """`B₊ = B − B s sᵀB / sᵀBs + y yᵀ / sᵀy`.

    Attributes:
        initial: `B₀` as a multiple of the identity. By default `|f₀|`, or `‖g₀‖` where that is
            lost in the rounding of the latter.
        flatten: Where `sᵀy ≤ 0`, the curvature along `s` is multiplied by this, so that steps
            can grow on a function with no minimum. At 1 the update is skipped.
    """

    initial: float | None = None
    flatten: float = 0.5
    provides = frozenset({"product", "solve", "norm", "factor"})

    def __post_init__(self) -> None:
        check_ranges(self, initial="(0, inf)", flatten="(0, 1]")

    def check(self, problem: Problem) -> None:
        check_dense("BFGS", problem.size, problem)

    def init(self, problem: Problem, point: Point) -> Array:
        identity = jnp.eye(problem.size, dtype=point.x.dtype)
        if self.initial is not None:
            return self.initial * identity
        height, slope = jnp.abs(point.value), norm(point.grad)
        return jnp.where(height > problem.eps * slope, height, slope) * identity

    def update(self, state: Array, secant: Secant, trial: Trial) -> Array:
        length = norm(secant.step)
        step, change = secant.step / length, secant.change / length
        image = matvec(state, step)
        change = jnp.where(dot(step, change) > 0, change, self.flatten * image)
        # Square roots keep the matrix exactly symmetric, and its terms in range.
        old, new = image / jnp.sqrt(dot(step, image)), change / jnp.sqrt(dot(step, change))
        updated = state - jnp.outer(old, old) + jnp.outer(new, new)
        # Rounding can cost `B` its definiteness, which no later update would restore.
        gain = dot(new, new)
        fresh = jnp.where(gain < jnp.inf, gain * jnp.eye(len(step), dtype=step.dtype), state)
        sound = jnp.all(jnp.isfinite(updated)) & jnp.all(jnp.diagonal(updated) > 0)
        return jnp.where(sound, updated, fresh)

    def quadratic(self, state: Array, problem: Problem, point: Point) -> tuple[Dense, Array]:
        return Dense(point.grad, state), work()
