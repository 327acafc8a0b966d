"""Rules for the radius of the trust region."""

from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxtr._linalg.vectors import dot, norm
from jaxtr.parts._records import Local, Point, Tracked, Trial

__all__ = ["Interpolated", "Radius"]


@dataclass(frozen=True)
class Radius:
    """A rule for the radius. It must shrink the region after a rejected step."""

    needs: ClassVar[frozenset[str]] = frozenset()
    """What the curvature must provide."""

    def init(self, point: Point) -> Tracked:
        """The state at the first point."""
        raise NotImplementedError

    def update(self, state: Tracked, trial: Trial) -> Tracked:
        """The state after a trial. It is not asked while a rescue is still under way."""
        raise NotImplementedError

    def size(self, state: Tracked, local: Local) -> Array:
        """The radius for the next step. Override it if that depends on the new model."""
        return state.value


@dataclass(frozen=True)
class Interpolated(Radius):
    """The default rule: thresholds on the monotone ratio, measured from the step's own length.

    After a rejection, a parabola through the two values and the first slope says how far back the
    minimum lay (Moré 1978).

    Attributes:
        initial: The first radius, as a multiple of `max(1, ‖x₀‖)`.
        poor: Below this ratio, an accepted step multiplies the radius by `shrink`.
        good: Above this ratio, the radius becomes at least `grow` times the step's length.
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
        return jnp.where(state.value < 0, self.initial * jnp.maximum(norm(local.x), 1), state.value)

    def update(self, state: Tracked, trial: Trial) -> Tracked:
        length, radius = trial.step.length, trial.step.radius
        fall = -dot(trial.old.grad, trial.displacement)
        parabola = fall / (2 * (fall - trial.decrease))
        rejected = jnp.where(parabola > 0.1, jnp.minimum(parabola, 0.5), 0.1) * length
        radius = jnp.where(trial.ratio > self.good, jnp.maximum(self.grow * length, radius), radius)
        radius = jnp.where(trial.ratio > self.poor, radius, self.shrink * length)
        return Tracked(jnp.where(trial.accepted, radius, rejected))
