"""Finite differences for the entries of a derivative that JAX gives as NaN or infinite.

A smooth function gets such entries from `0 × ∞`: in a power of zero, behind an overflow, or in the
unused branch of a `where`. At a kink the differences contradict each other, and the entry is left
as it is.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtr._linalg.factor import on_diagonal
from jaxtr._xla.control import optimisation_barrier, while_loop
from jaxtr._xla.reductions import total

# A variable may act over far less than its size, so up to `SHRINKS` stencils are tried, each
# narrower than the last by the factor `SHRINK`.
SHRINKS, SHRINK = 4, 8
# The values of a fourth difference may be off by this many roundings in all.
ROUNDINGS = 32
# From five values a step apart: the slope at each of them, and the fourth difference.
_SLOPES = np.array([[-25, 48, -36, 16, -3], [-3, -10, 18, -6, 1], [1, -8, 0, 8, -1]]) / 12
_SLOPES = np.concatenate([_SLOPES, -_SLOPES[1::-1, ::-1]])
_FOURTH = np.array([1, -4, 6, -4, 1])


def fill_by_differences(
    function: Callable[[Array], Array],
    x: Array,
    slopes: Array,
    wanted: Array | bool,
    start: Array,
    bounds: tuple[Array, Array] | None,
    eps: float,
) -> Array:
    """`slopes`, whose row `i` is the derivative in `x[i]`, with differences for its NaNs."""

    def attempt(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        # The barrier keeps XLA from hoisting what follows out of the loop, and compiling it twice.
        (rows, share), (here, origin, box) = optimisation_barrier((carry, (x, start, bounds)))
        sizes = jnp.maximum(jnp.abs(here), jnp.abs(origin))
        found, smooth = _differences(
            function, here, share * jnp.where(sizes > 0, sizes, 1), box, eps
        )
        return jnp.where(smooth[:, None] & ~jnp.isfinite(rows), found, rows), share / SHRINK

    def unfinished(carry: tuple[Array, Array]) -> Array:
        return (carry[1] > eps**0.2 / SHRINK ** (SHRINKS - 0.5)) & ~jnp.isfinite(total(carry[0]))

    first = slopes.reshape(x.size, -1), (wanted * jnp.asarray(eps**0.2)).astype(x.dtype)
    return while_loop(unfinished, attempt, first)[0].reshape(slopes.shape)


def _differences(
    function: Callable[[Array], Array], x: Array, steps: Array, box: tuple | None, eps: float
) -> tuple[Array, Array]:
    """The slopes in each variable, and whether the function is smooth over those steps."""
    places: Any = np.full(x.size, 2, x.dtype)
    if box is not None:
        below, above = x - box[0], box[1] - x
        steps = jnp.minimum(steps, (below + above) / 5)
        places = jnp.clip(2, 4 - jnp.floor(above / steps), jnp.floor(below / steps))
        places = jnp.where(steps > 0, places, 2)
    offsets = np.arange(5, dtype=x.dtype) - places[:, None]
    points = x + (offsets * steps[:, None])[..., None] * on_diagonal(x.size)[:, None]
    points = (points if box is None else jnp.clip(points, *box)).reshape(-1, x.size)
    values = lax.map(function, points).reshape(x.size, 5, -1)
    changes = values - values[:, 2:3]

    allowed = eps ** (1 / 3) * jnp.abs(changes) + ROUNDINGS * eps * jnp.abs(values)
    fourth = jnp.abs(jnp.sum(_FOURTH.astype(x.dtype)[:, None] * changes, axis=1))
    weights = jnp.asarray(_SLOPES, x.dtype)[places.astype(np.int32)]
    # A variable that cannot move needs no slope.
    slopes = jnp.sum(weights[..., None] * changes, axis=1) / jnp.where(steps > 0, steps, 1)[:, None]
    smooth = jnp.max(fourth, axis=1) <= jnp.max(allowed, axis=(1, 2))
    if values.shape[-1] == 1:
        # Past an overflow the objective may be flat. Leaving the NaN keeps the run off that
        # plateau.
        smooth &= jnp.any(changes != 0, axis=(1, 2)) | (steps == 0)
    return slopes, smooth
