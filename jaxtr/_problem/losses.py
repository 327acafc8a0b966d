"""Robust losses, as residuals.

The objective `½ Σ s² ρ(r²/s²)` is half the sum of squares of `r √(ρ(z)/z)`, with `z = r²/s²`. That
is smooth at `r = 0`, so Gauss–Newton curvature and true derivatives both need nothing more.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array


def _huber(z: Array) -> Array:
    inverse_root = jnp.where(z > 1, z, 1) ** -0.5
    return inverse_root * (2 - inverse_root)


def _soft_l1(z: Array) -> Array:
    return 2 / (1 + jnp.sqrt(1 + z))


def _cauchy(z: Array) -> Array:
    # The quotient's derivatives cancel badly near 0, where its series is exact to rounding.
    small = z < jnp.finfo(z.dtype).eps ** 0.2
    near, far = jnp.where(small, z, 0), jnp.where(small, 1, z)
    series = 1 - near * (1 / 2 - near * (1 / 3 - near * (1 / 4 - near / 5)))
    return jnp.where(small, series, jnp.log1p(far) / far)


LOSSES: dict[str, Callable[[Array], Array] | None] = {
    "linear": None,
    "huber": _huber,
    "soft_l1": _soft_l1,
    "cauchy": _cauchy,
}
"""`ρ(z)/z` for each loss."""


def robust(residuals: Array, loss: str, f_scale: Array | None) -> Array:
    """The residuals whose squares add up to the loss."""
    weight = LOSSES[loss]
    if weight is None or f_scale is None:
        return residuals
    return residuals * jnp.sqrt(weight((residuals / f_scale).astype(residuals.dtype) ** 2))


def reweighted(residuals: Array, loss: str, f_scale: Array | None, caution: Array) -> Array:
    """The residuals times constant weights, whose `JᵀJ` models the curvature of the loss.

    With a `caution` of 1 the squared weights are `ρ′`, as in iteratively reweighted least squares.
    That model lies above the loss, so it descends even among outliers, but it converges slowly.
    With 0 they are the loss's own curvature `ρ′ + 2zρ″`, where that is positive.
    """
    first, second = _slopes(*jax.lax.stop_gradient((residuals, f_scale)), loss)
    return residuals * jnp.sqrt(first + (1 - caution) * jnp.maximum(second, -first))


def influence(residuals: Array, loss: str, f_scale: Array | None) -> tuple[Array, Array]:
    """`ψ` and `ψ′`: the first two derivatives of the objective in each residual."""
    first, second = _slopes(residuals, f_scale, loss)
    return residuals * first, first + second


def _slopes(residuals: Array, f_scale: Array | None, loss: str) -> tuple[Array, Array]:
    """`ρ′` and `2zρ″`."""
    weight = LOSSES[loss]
    assert weight is not None and f_scale is not None
    z = (residuals / f_scale).astype(residuals.dtype) ** 2

    def slope(z: Array) -> Array:
        return jax.jvp(lambda z: z * weight(z), (z,), (jnp.ones_like(z),))[1]

    return jax.jvp(slope, (z,), (2 * z,))
