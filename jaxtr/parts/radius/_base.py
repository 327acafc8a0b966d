"""The interface of a radius rule, and what the published rules share."""

from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxtr._linalg.vectors import norm
from jaxtr._records.iteration import Local, Point, Tracked, Trial
from jaxtr.parts._parameters import check_ranges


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


@dataclass(frozen=True, kw_only=True)
class Capped(Radius):
    """The base of the published rules. Their `ρ` is the nonmonotone ratio.

    Attributes:
        largest: The cap on the radius, or `‖x‖` where that is larger.
    """

    largest: float = 1.5e4

    def __post_init__(self) -> None:
        check_ranges(self, largest="(0, inf)")

    def size(self, state: Tracked, local: Local) -> Array:
        # A fixed cap would put a distant minimum, or the proof that there is none, out of reach.
        return jnp.minimum(state.value, jnp.maximum(self.largest, norm(local.x)))


def shrunk(factor: float, trial: Trial) -> Array:
    """`factor` times the step's length. That times the radius might give the same step again."""
    return factor * jnp.fmin(trial.step.length, trial.step.radius)
