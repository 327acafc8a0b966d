"""The value that a trial point is compared with. Above the current value, it is nonmonotone."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jaxtr._records.iteration import Tracked
from jaxtr.parts._parameters import check_counts, check_ranges

__all__ = ["AhookhoshGhaderi", "Amini", "Grippo", "Mo", "Reference", "RelaxedAmini", "ZhangHager"]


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

    def __post_init__(self) -> None:
        check_ranges(self, weight="[0, 1]")

    def init(self, value: Array) -> Tracked:
        return Tracked(value, jnp.ones((), value.dtype))

    def update(self, state: Tracked, value: Array) -> Tracked:
        past = self.weight * state.memory
        return Tracked(value + (state.value - value) * (past / (past + 1)), past + 1)


@dataclass(frozen=True)
class Mo(Reference):
    """A running mean (Mo, Liu and Yan 2007): `D₊ = η D + (1 − η) f₊`, where `η` is `weight`."""

    weight: float = 0.85

    def __post_init__(self) -> None:
        check_ranges(self, weight="[0, 1]")

    def update(self, state: Tracked, value: Array) -> Tracked:
        return Tracked(value + self.weight * (state.value - value))


@dataclass(frozen=True)
class Grippo(Reference):
    """`F`, the largest of the last `window + 1` values (Grippo, Lampariello and Lucidi 1986)."""

    window: int = 10

    def __post_init__(self) -> None:
        check_counts(self, "window")

    def init(self, value: Array) -> Tracked:
        return Tracked(value, jnp.broadcast_to(value, (self.window + 1, *value.shape)))

    def update(self, state: Tracked, value: Array) -> Tracked:
        values = _pushed(state.memory, value)
        return Tracked(jnp.max(values, axis=0), values)


@dataclass(frozen=True)
class Amini(Grippo):
    """`R = η F + (1 − η) f` (Ahookhosh and Amini 2012), where `η` is `weight`."""

    weight: float = 0.15

    def __post_init__(self) -> None:
        super().__post_init__()
        check_ranges(self, weight="[0, 1]")

    def update(self, state: Tracked, value: Array) -> Tracked:
        largest, values = super().update(state, value)
        return Tracked(value + self.weight * (largest - value), values)


@dataclass(frozen=True)
class RelaxedAmini(Amini):
    """`(1 + ω) R` where Amini's `R` is positive, and `ω = relaxation / (k + 1)^power`.

    It is kept from exceeding the first value, so that no run can end above its start.

    Attributes:
        relaxation: The size of `ω`. Zero gives Amini's reference.
        power: How fast `ω` decays with the number `k` of accepted steps. It must exceed 1.
    """

    relaxation: float = 1.0
    power: float = 2.0

    def __post_init__(self) -> None:
        super().__post_init__()
        check_ranges(self, relaxation="[0, inf)", power="(1, inf)")

    def init(self, value: Array) -> Tracked:
        return Tracked(value, (super().init(value), value, jnp.zeros((), value.dtype)))

    def update(self, state: Tracked, value: Array) -> Tracked:
        plain, first, steps = state.memory
        plain, steps = super().update(plain, value), steps + 1
        slack = self.relaxation * (steps + 1) ** -self.power
        relaxed = plain.value + slack * jnp.maximum(plain.value, 0)
        return Tracked(jnp.maximum(jnp.minimum(relaxed, first), value), (plain, first, steps))


@dataclass(frozen=True)
class AhookhoshGhaderi(Grippo):
    """`F` for the first `window` steps, then `max(T, f)` (Ahookhosh and Ghaderi 2017).

    `T` starts at the window's oldest value, and takes in each later one as
    `T ← (1 − ηⱼ₋₁) fⱼ + ηⱼ₋₁ T`. `η₀` is `weight`, `η₁` is half of it, and each later `η` is
    the mean of the two before.
    """

    weight: float = 0.85

    def __post_init__(self) -> None:
        super().__post_init__()
        check_ranges(self, weight="[0, 1]")

    def init(self, value: Array) -> Tracked:
        # Two weights from before the start, which the rule of means turns into `η₀` and `η₁`.
        weights = jnp.zeros(self.window + 1, value.dtype).at[1].set(2 * self.weight)
        return Tracked(value, (super().init(value), weights, jnp.int32(0)))

    def update(self, state: Tracked, value: Array) -> Tracked:
        grippo, weights, steps = state.memory
        grippo, steps = super().update(grippo, value), steps + 1
        weights = _pushed(weights, (weights[0] + weights[1]) / 2)
        # The recurrence, unrolled: each past fall counts with the product of the weights since.
        falls = jnp.moveaxis(jnp.diff(grippo.memory, axis=0), 0, -1)
        mean = value + jnp.maximum(jnp.sum(falls * jnp.cumprod(weights[:-1]), axis=-1), 0)
        return Tracked(jnp.where(steps < self.window, grippo.value, mean), (grippo, weights, steps))


def _pushed(window: Array, newest: Array) -> Array:
    return jnp.concatenate([newest[None], window[:-1]])
