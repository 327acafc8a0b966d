"""The value that a trial point is compared with. Above the current value, it is nonmonotone."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jaxtr.parts._records import Tracked

__all__ = ["Mo", "Reference", "ZhangHager"]


@dataclass(frozen=True)
class Reference:
    """The monotone reference: the current value. Other references extend this one."""

    def init(self, value: Array) -> Tracked:
        """The state at the first point."""
        return Tracked(value)

    def update(self, state: Tracked, value: Array) -> Tracked:
        """The state after a step to a point with this value."""
        return Tracked(value)


@dataclass(frozen=True)
class ZhangHager(Reference):
    """A weighted mean of all values (Zhang and Hager 2004).

    `C₊ = (η Q C + f₊) / Q₊` with `Q₊ = η Q + 1`, where `η` is `weight`.
    """

    weight: float = 0.85

    def init(self, value: Array) -> Tracked:
        return Tracked(value, jnp.ones((), value.dtype))

    def update(self, state: Tracked, value: Array) -> Tracked:
        past = self.weight * state.memory
        return Tracked(value + (state.value - value) * (past / (past + 1)), past + 1)


@dataclass(frozen=True)
class Mo(Reference):
    """A running mean (Mo, Liu and Yan 2007): `D₊ = η D + (1 − η) f₊`, where `η` is `weight`."""

    weight: float = 0.85

    def update(self, state: Tracked, value: Array) -> Tracked:
        return Tracked(value + self.weight * (state.value - value))
