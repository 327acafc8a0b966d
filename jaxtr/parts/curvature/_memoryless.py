"""Curvatures that remember only the last step, and so take O(n) time and memory."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtr._linalg.vectors import dot, norm
from jaxtr._problem.problem import Problem
from jaxtr._records.iteration import Point, Trial, work
from jaxtr._subproblems.quadratic import Operator
from jaxtr._xla.control import optimisation_barrier
from jaxtr.parts._parameters import check_ranges
from jaxtr.parts.curvature._base import Curvature, Secant, first_curvature


@dataclass(frozen=True)
class _Memoryless(Curvature):
    initial: float = 1.0
    limit: float = 1e35
    provides = frozenset({"product", "solve", "norm"})

    def __post_init__(self) -> None:
        check_ranges(self, initial="(0, inf)", limit="(1, inf)")

    def _safeguarded(self, size: Array) -> Array:
        return jnp.where(size < self.limit, jnp.maximum(size, 1 / self.limit), self.initial)


@dataclass(frozen=True)
class Scalar(_Memoryless):
    """`B = γI`, with `γ = 2(β²δ + β g₊ᵀs) / sᵀs`: the model then matches the last value.

    Attributes:
        initial: `γ` at the start, and after it has reached `limit`.
        limit: `γ` stays between this and its reciprocal.
        fallback: Where the formula is not positive, `γ` is this times `2β² |gᵀs| / sᵀs`.
    """

    fallback: float = 0.1

    def __post_init__(self) -> None:
        super().__post_init__()
        check_ranges(self, fallback="(0, inf)")

    def init(self, problem: Problem, point: Point) -> Array:
        return first_curvature(self.initial, problem, point)

    def update(self, state: Array, secant: Secant, trial: Trial) -> Array:
        step, beta = secant.step, secant.beta
        excess = trial.decrease + dot(trial.new.grad, step) / beta
        excess = jnp.where(excess > 0, excess, self.fallback * jnp.abs(dot(trial.old.grad, step)))
        return self._safeguarded(2 * beta**2 * excess / dot(step, step))

    def quadratic(self, state: Array, problem: Problem, point: Point) -> tuple[Operator, Array]:
        return Operator(point.grad, lambda v: state * v, lambda v: v / state, state), work()


class _SecantPair(NamedTuple):
    """`B = θ (I − u uᵀ + z zᵀ)`, with `u = s / ‖s‖` and `z = y / (θ ‖s‖)`; both 0 for `θI`."""

    step: Array
    change: Array
    scale: Array
    norm: Array


@dataclass(frozen=True)
class MemorylessBFGS(_Memoryless):
    """One BFGS update of `θI`: `B = θ (I − s sᵀ / sᵀs) + y yᵀ / sᵀy`, with `θ = sᵀy / sᵀs`.

    Where `sᵀy ≤ 0`, `y` is shifted along `s` until `θ = ‖g‖` (Li and Fukushima 2001); after a
    step longer than ½, until `θ = ‖g‖ / 2‖s‖`, so that steps can keep growing.

    Attributes:
        initial: `B` as a multiple of the identity at the start, and after `‖B‖` reaches `limit`.
        limit: `‖B‖` stays between this and its reciprocal.
    """

    def init(self, problem: Problem, point: Point) -> _SecantPair:
        zeros, scale = jnp.zeros_like(point.x), first_curvature(self.initial, problem, point)
        return _SecantPair(zeros, zeros, scale, scale)

    def update(self, state: _SecantPair, secant: Secant, trial: Trial) -> _SecantPair:
        length = norm(secant.step)
        step, change = secant.step / length, secant.change / length
        measured = dot(step, change)
        shifted = norm(trial.old.grad) / jnp.maximum(2 * length, 1)
        scale = optimisation_barrier(jnp.where(measured > 0, measured, shifted))
        across = (change - measured * step) / scale
        # In the plane of `s` and `y`, `B / θ` has determinant 1 and trace `2 + ‖across‖²`.
        half = norm(across) / 2
        size = scale * (half + jnp.sqrt(1 + half**2)) ** 2
        allowed = optimisation_barrier(self._safeguarded(size))
        kept = allowed == size
        return _SecantPair(
            jnp.where(kept, step, 0),
            jnp.where(kept, step + across, 0),
            jnp.where(kept, scale, allowed),
            allowed,
        )

    def quadratic(
        self, state: _SecantPair, problem: Problem, point: Point
    ) -> tuple[Operator, Array]:
        step, change, scale, size = state

        def product(vector: Array) -> Array:
            return scale * (vector - dot(step, vector) * step + dot(change, vector) * change)

        def solve(vector: Array) -> Array:
            weight = dot(step, vector)
            rest = vector - weight * change
            return (rest + (weight - dot(change, rest)) * step) / scale

        return Operator(point.grad, product, solve, size), work()
