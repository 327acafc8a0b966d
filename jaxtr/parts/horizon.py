"""The horizon `h`, which makes the model conic.

    m(s) = gᵀw + ½ wᵀBw,    w = s / (1 − hᵀs)

The map from `w` to `s` takes lines to lines, so a subproblem solver picks a direction in the
quadratic, and the horizon decides how far to go along it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtr._linalg.vectors import dot, norm
from jaxtr._records.iteration import Point, Trial
from jaxtr._subproblems.quadratic import Solution
from jaxtr.parts._parameters import check_ranges
from jaxtr.parts.curvature import Secant

__all__ = ["AutodiffHorizon", "Horizon", "Ray", "SecantHorizon", "TaylorHorizon"]


class Ray(NamedTuple):
    """The line along a subproblem's solution `w`, on which the step is `t w`."""

    solution: Solution
    limit: Array
    """The `t` at which the line leaves the region."""
    horizon: Array | None
    """The `h` that `Horizon.vector` gave, in the region's variables."""
    exact: bool
    """Whether the solution's curvature is the objective's own second derivative."""
    third: Callable[[], Array]
    """Computes the objective's third derivative along `w`."""


@dataclass(frozen=True)
class Horizon:
    """No horizon: the model is quadratic. Other horizons extend this one."""

    order: ClassVar[int] = 1
    """How many derivatives of the objective it needs."""

    def init(self, point: Point) -> Any:
        """The state at the first point."""
        return ()

    def vector(self, state: Any, radius: Array | None = None) -> Array | None:
        """The `h` to use within `radius`, if it is known before the step."""
        return None

    def travel(self, ray: Ray) -> tuple[Array | float, Array]:
        """Return the `t` of the step `t w`, and the model's decrease there."""
        return 1.0, ray.solution.decrease

    def update(self, state: Any, trial: Trial) -> tuple[Any, Secant]:
        """Return the state after an accepted step, and what the curvature should learn from it."""
        return state, Secant(trial.displacement, trial.new.grad - trial.old.grad)


def conic_decrease(slope: Array, curvature: Array, bend: Array, t: Array) -> Array:
    """`−m(t w)`, given `gᵀw`, `wᵀBw` and `hᵀw`."""
    stretched = t / (1 - bend * t)
    return -stretched * (slope + stretched * curvature / 2)


def travel_on_taylor_conic(ray: Ray, bend: Array, reach: float) -> tuple[Array, Array]:
    """Minimise the conic that has `hᵀw = bend` and the solution's own first two derivatives.

    It falls back to the quadratic where the minimiser would be over `reach` times as far, or as
    near, since the pole is then close.
    """
    slope, second = ray.solution.slope, ray.solution.curvature
    denominator = second - 3 * bend * slope
    usable = (second > 0) & (denominator * reach > second) & (denominator < reach * second)
    t = jnp.minimum(-slope / denominator, ray.limit)
    decrease = conic_decrease(slope, second - 2 * bend * slope, bend, t)
    # The pole is at `bend * t = 1`, and beside it the conic predicts any decrease.
    usable &= (t > 0) & (bend * t < 0.9) & (decrease > 0)
    return jnp.where(usable, t, 1), jnp.where(usable, decrease, ray.solution.decrease)


def secant_beta(trial: Trial) -> tuple[Array, Array, Array]:
    """Return the `β` of the conic through both points, and the slopes `gᵀs` and `g₊ᵀs`."""
    step = trial.displacement
    before, after = dot(trial.old.grad, step), dot(trial.new.grad, step)
    # Divided through by the first slope, so that no square overflows.
    fall = trial.decrease / -before
    discriminant = fall**2 - after / before
    beta = fall + jnp.sqrt(discriminant) * jnp.sign(-before)
    return jnp.where((discriminant > 0) & (beta > 0) & (beta < jnp.inf), beta, 1), before, after


@dataclass(frozen=True)
class AutodiffHorizon(Horizon):
    """The conic that matches three derivatives along the step: a Halley-like method.

    With derivatives `d₁, d₂, d₃` along `w`, it has `hᵀw = d₃ / (3d₂ + √(9d₂² − 6 d₁ d₃))`.

    Attributes:
        reach: The conic is used only if its minimiser is within this factor of the quadratic's.
    """

    reach: float = 3.0
    order = 3

    def travel(self, ray: Ray) -> tuple[Array, Array]:
        slope, second = ray.solution.slope, ray.solution.curvature
        third = ray.third() / second
        bend = third / (3 + jnp.sqrt(9 - 6 * slope / second * third))
        return travel_on_taylor_conic(ray, bend, self.reach)


@dataclass(frozen=True)
class SecantHorizon(Horizon):
    """The conic that matches value and gradient at the last two points (Davidon 1980).

    Attributes:
        max_norm: A cap on `‖h‖`.
        max_reach: `h` is scaled down to keep `Δ‖h‖` at most this. `None` leaves it alone.
        margin: The step keeps `1 − hᵀs` at least this, away from the pole.
    """

    max_norm: float = float("inf")
    max_reach: float | None = 0.9
    margin: float = 0.1

    def __post_init__(self) -> None:
        check_ranges(self, max_norm="(0, inf]", max_reach="(0, 1)", margin="(0, 1)")

    def init(self, point: Point) -> Array:
        return jnp.zeros_like(point.x)

    def vector(self, state: Array, radius: Array | None = None) -> Array:
        if radius is None or self.max_reach is None:
            return state
        return state * jnp.minimum(self.max_reach / (radius * norm(state)), 1)

    def travel(self, ray: Ray) -> tuple[Array, Array]:
        assert ray.horizon is not None
        solution = ray.solution
        bend = dot(ray.horizon, solution.vector)
        if ray.exact:
            t, decrease = travel_on_taylor_conic(ray, bend, reach=3.0)
            # A solver that knows the horizon may return a `w` that is longer than the radius.
            cut = conic_decrease(solution.slope, solution.curvature, 0 * bend, ray.limit)
            return jnp.minimum(t, ray.limit), jnp.where(t > ray.limit, cut, decrease)
        t = jnp.minimum(jnp.where(bend > -1, 1 / (1 + bend), jnp.inf), ray.limit)
        t = jnp.where(bend * t > 1 - self.margin, (1 - self.margin) / bend, t)
        return t, conic_decrease(solution.slope, solution.curvature, bend, t)

    def update(self, state: Array, trial: Trial) -> tuple[Array, Secant]:
        beta, slope, _ = secant_beta(trial)
        horizon = jnp.where(beta == 1, 0, (beta - 1) / slope) * trial.old.grad
        horizon *= jnp.where(norm(horizon) > self.max_norm, self.max_norm / norm(horizon), 1)
        change = beta * trial.new.grad - beta**3 * trial.old.grad
        return horizon, Secant(trial.displacement, change, beta)


@dataclass(frozen=True)
class TaylorHorizon(Horizon):
    """The secant conic, expanded about the new point, for a curvature with a long memory.

    The `B` of a secant conic is tied to its horizon, so pairs from different steps do not agree.
    This horizon teaches the curvature the conic's second derivative at the new point instead,
    which estimates the Hessian there; the plain difference of gradients estimates it midway.

    Attributes:
        reach: The change of gradient is scaled up or down by at most this factor.
    """

    reach: float = 10.0

    def update(self, state: tuple, trial: Trial) -> tuple[tuple, Secant]:
        beta, before, after = secant_beta(trial)
        second = (3 * beta - 2) * after - beta**3 * before
        factor = second / (after - before)
        factor = jnp.where(factor > 0, jnp.clip(factor, 1 / self.reach, self.reach), 1)
        return state, Secant(trial.displacement, factor * (trial.new.grad - trial.old.grad), beta)
