"""Rules that grow or shrink the radius by how well the last step went."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jaxtr._linalg.vectors import dot, norm
from jaxtr._records.iteration import Local, Point, Tracked, Trial
from jaxtr.parts._parameters import check_order, check_ranges
from jaxtr.parts.radius._base import Capped, Radius, shrunk


def first_radius(x: Array, scale: Array | float) -> Array:
    """`max(1, ‖x‖)`, in the region's norm."""
    length = norm(x)
    return jnp.where(length > 0, norm(scale * x) / jnp.minimum(length, 1), 1)


@dataclass(frozen=True)
class Interpolated(Radius):
    """The default rule: thresholds on the monotone ratio, measured from the step's own length.

    After a rejection, a parabola through the two values and the first slope says how far back the
    minimum lay (Moré 1978).

    Attributes:
        initial: The first radius, as a multiple of `max(1, ‖x₀‖)` in the region's norm.
        poor: Below this ratio, an accepted step sets the radius to `shrink` times its length.
        good: Above this ratio, the radius becomes at least `grow` times the step's length.
        shrink: The factor on the length of a poor step.
        grow: The factor on the length of a good step.
    """

    initial: float = 1.0
    poor: float = 0.1
    good: float = 0.6
    shrink: float = 0.6
    grow: float = 2.0

    def init(self, point: Point) -> Tracked:
        # The region's norm is not known before the first model is.
        return Tracked(-jnp.ones_like(point.value))

    def size(self, state: Tracked, local: Local) -> Array:
        first = self.initial * first_radius(local.x, local.scale)
        return jnp.where(state.value < 0, first, state.value)

    def update(self, state: Tracked, trial: Trial) -> Tracked:
        length, radius = trial.step.length, trial.step.radius
        fall = -dot(trial.old.grad, trial.displacement)
        parabola = fall / (2 * (fall - trial.decrease))
        # One wild value must not collapse the region, nor a mild one leave it as it was.
        rejected = jnp.where(parabola > 0.1, jnp.minimum(parabola, 0.5), 0.1) * length
        radius = jnp.where(trial.ratio > self.good, jnp.maximum(self.grow * length, radius), radius)
        radius = jnp.where(trial.ratio > self.poor, radius, self.shrink * length)
        return Tracked(jnp.where(trial.accepted, radius, rejected))


@dataclass(frozen=True)
class Classic(Capped):
    """The textbook rule: shrink or grow by thresholds on the nonmonotone ratio `ρ`.

    Attributes:
        initial: The first radius.
        poor: Below this `ρ`, the radius becomes `shrink` times the step's length.
        good: Above this `ρ`, it becomes at least `grow` times the step's length.
        shrink: The factor on the length of a poor or rejected step.
        grow: The factor on the length of a good step.
        largest: The cap on the radius, or `‖x‖` where that is larger.
    """

    initial: float = 1.5
    poor: float = 0.25
    good: float = 0.75
    shrink: float = 0.25
    grow: float = 2.0

    def __post_init__(self) -> None:
        super().__post_init__()
        check_ranges(self, initial="(0, inf)", shrink="(0, 1)", grow="[1, inf)")
        check_order(self, "poor", "good")

    def init(self, point: Point) -> Tracked:
        return Tracked(jnp.full_like(point.value, self.initial))

    def update(self, state: Tracked, trial: Trial) -> Tracked:
        ratio, radius = trial.reference_ratio, trial.step.radius
        grown = jnp.maximum(self.grow * trial.step.length, radius)
        radius = jnp.where(ratio > self.good, grown, radius)
        fair = trial.accepted & (ratio >= self.poor)
        return Tracked(jnp.where(fair, radius, shrunk(self.shrink, trial)))


@dataclass(frozen=True)
class Hei(Capped):
    """`Δ₊ = R(ρ) Δ` after a step is taken (Hei 2003), with a factor that rises with `ρ`.

        R = (2/π)(M − 1 − γ₂) arctan(ρ − c₂) + 1 + γ₂    for ρ ≥ c₂
        R = (1 − γ₁ − β) exp(ρ − c₂) + β                 otherwise

    Attributes:
        initial: The first radius.
        pivot: `c₂`, the `ρ` at which shrinking turns into growing.
        least: `β`, the factor as `ρ → −∞`.
        most: `M`, the factor as `ρ → ∞`.
        below: `γ₁`; the factor is `1 − γ₁` just below the pivot.
        above: `γ₂`; the factor is `1 + γ₂` at the pivot.
        shrink: The `p`-th rejection in a row multiplies the radius by `shrinkᵖ` (Zhao 2012).
        largest: The cap on the radius, or `‖x‖` where that is larger.
    """

    initial: float = 1.5
    pivot: float = 0.25
    least: float = 0.1
    most: float = 5.0
    below: float = 0.01
    above: float = 0.01
    shrink: float = 0.25

    def __post_init__(self) -> None:
        super().__post_init__()
        check_ranges(self, initial="(0, inf)", pivot="(0, 1)", shrink="(0, 1)")
        check_ranges(self, below="(0, 1)", above="(0, inf)")
        check_ranges(self, least=f"(0, {1 - self.below})", most=f"({1 + self.above}, inf)")

    def init(self, point: Point) -> Tracked:
        return Tracked(jnp.full_like(point.value, self.initial), jnp.ones_like(point.value))

    def update(self, state: Tracked, trial: Trial) -> Tracked:
        excess = trial.reference_ratio - self.pivot
        growing = 2 / jnp.pi * (self.most - 1 - self.above) * jnp.arctan(excess) + 1 + self.above
        shrinking = (1 - self.below - self.least) * jnp.exp(excess) + self.least
        penalty = jnp.where(trial.accepted, 1, self.shrink * state.memory)
        factor = jnp.where(trial.accepted, jnp.where(excess >= 0, growing, shrinking), penalty)
        return Tracked(factor * trial.step.radius, penalty)
