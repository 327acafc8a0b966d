"""Rules that read the radius off the model at each new point."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxtr._linalg.vectors import dot, norm
from jaxtr._records.iteration import Local, Point, Tracked, Trial
from jaxtr._subproblems.definite import definite_solve, inverse_norm
from jaxtr._subproblems.quadratic import along
from jaxtr._xla.control import select
from jaxtr.parts._parameters import check_order, check_ranges
from jaxtr.parts.radius._base import Capped, shrunk


@dataclass(frozen=True, kw_only=True)
class Adaptive(Capped):
    """A rule that reads the radius off the model at each new point. Extend it with `natural`.

    Attributes:
        shrink: After a rejection, the radius is this times the step's length.
        after_rescue: After a rescue's step, the radius is this times that step's length, and no
            more than before. `None` reads it off the model as usual.
        largest: The cap on the radius, or `‖x‖` where that is larger.
    """

    shrink: float = 0.5
    after_rescue: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_ranges(self, shrink="(0, 1)", after_rescue="(0, inf)")

    def natural(self, memory: Any, local: Local) -> Array:
        """The radius that the model suggests."""
        raise NotImplementedError

    def remember(self, memory: Any, trial: Trial) -> Any:
        """The memory after a trial."""
        return memory

    def init(self, point: Point) -> Tracked:
        # A negative value leaves the radius to the model.
        return Tracked(-jnp.ones_like(point.value))

    def size(self, state: Tracked, local: Local) -> Array:
        natural = self.natural(state.memory, local)
        # A saddle has no gradient to suggest a length.
        natural = jnp.where(natural > 0, natural, 1)
        return super().size(Tracked(jnp.where(state.value < 0, natural, state.value)), local)

    def update(self, state: Tracked, trial: Trial) -> Tracked:
        radius = -jnp.ones_like(state.value)
        if self.after_rescue is not None:
            modest = jnp.minimum(self.after_rescue * trial.step.length, trial.step.radius)
            radius = jnp.where(trial.rescued, modest, radius)
        radius = jnp.where(trial.accepted, radius, shrunk(self.shrink, trial))
        return Tracked(radius, self.remember(state.memory, trial))


@dataclass(frozen=True)
class Zhang(Adaptive):
    """`‖g‖ ‖B̂⁻¹‖` (Zhang, Zhang and Liao 2002); `B̂` is `B`, shifted to be positive definite."""

    needs = frozenset({"solve"})

    def natural(self, memory: tuple, local: Local) -> Array:
        return norm(local.quadratic.grad) * inverse_norm(local.quadratic)


def _distance_to_minimum(local: Local, direction: Array) -> Array:
    """`(−gᵀq / qᵀB̂q) ‖q‖`, where the shift in `B̂` reverses a negative curvature."""
    line = along(local.quadratic, direction / norm(direction), jnp.array(False))
    return -line.slope / jnp.abs(line.curvature)


@dataclass(frozen=True)
class ShiGuo(Adaptive):
    """`(−gᵀq / qᵀB̂q) ‖q‖` (Shi and Guo 2008), with `q = −B̂⁻¹g` if `newton`, or else `q = −g`.

    Attributes:
        newton: Measure along the Newton step, which needs a solve, rather than along the gradient.
    """

    newton: bool = True

    @property
    def needs(self) -> frozenset[str]:  # type: ignore[override]
        return frozenset({"solve" if self.newton else "product"})

    def natural(self, memory: tuple, local: Local) -> Array:
        grad = local.quadratic.grad
        if self.newton:
            return norm(definite_solve(local.quadratic)(grad))
        return _distance_to_minimum(local, -grad)


@dataclass(frozen=True)
class Kamandi(Adaptive):
    """Shi and Guo's radius along the last step (Kamandi, Amini and Ahookhosh 2017).

    Attributes:
        cosine: `τ`; `q` is the last step while its cosine with `−g` exceeds this, or else `−g`.
        grow: `λ`; the radius is at least this times that of the last step.
    """

    cosine: float = 0.01
    grow: float = 1.7
    needs = frozenset({"product"})

    def __post_init__(self) -> None:
        super().__post_init__()
        check_ranges(self, cosine="(0, 1)", grow="(0, inf)")

    def init(self, point: Point) -> Tracked:
        memory = jnp.zeros_like(point.x), jnp.zeros_like(point.value)
        return super().init(point)._replace(memory=memory)

    def remember(self, memory: tuple[Array, Array], trial: Trial) -> tuple[Array, Array]:
        return select(trial.accepted, (trial.displacement, trial.step.radius), memory)

    def natural(self, memory: tuple[Array, Array], local: Local) -> Array:
        (step, radius), descent = memory, -local.quadratic.grad
        aligned = dot(step, descent) > self.cosine * norm(step) * norm(descent)
        distance = _distance_to_minimum(local, jnp.where(aligned, step, descent))
        return jnp.maximum(distance, self.grow * radius)


@dataclass(frozen=True)
class GradientScaled(Adaptive):
    """`ϖ ‖g‖ / ‖B‖`. With a horizon, `‖B‖ − hᵀg` replaces `‖B‖` where it is in `(0, ‖B‖)`.

    Attributes:
        poor: Below this `ρ`, a step multiplies `ϖ` by `shrink`.
        good: Above this `ρ`, it multiplies `ϖ` by `grow`.
        grow: The factor on `ϖ` after a good step.
        most: The cap on `ϖ`, which starts at 1.
        rescued: The factor on `ϖ` after a rescue's step, whose `ρ` says nothing of the model.
    """

    poor: float = 0.25
    good: float = 0.75
    grow: float = 2.0
    most: float = 1e4
    rescued: float = 0.5
    needs = frozenset({"norm"})

    def __post_init__(self) -> None:
        super().__post_init__()
        check_ranges(self, grow="[1, inf)", most="[1, inf)", rescued="(0, 1]")
        check_order(self, "poor", "good")

    def init(self, point: Point) -> Tracked:
        return super().init(point)._replace(memory=jnp.ones_like(point.value))

    def remember(self, memory: Array, trial: Trial) -> Array:
        ratio = trial.reference_ratio
        kept = jnp.where(ratio > self.good, jnp.minimum(self.grow * memory, self.most), memory)
        judged = jnp.where(ratio < self.poor, self.shrink * memory, kept)
        return jnp.where(trial.rescued, self.rescued * memory, judged)

    def natural(self, memory: Array, local: Local) -> Array:
        grad, size = local.quadratic.grad, local.quadratic.norm
        assert size is not None
        if local.horizon is not None:
            conic = size - dot(local.horizon, grad)
            size = jnp.where(conic > 0, jnp.minimum(conic, size), size)
        return memory * norm(grad) / size
