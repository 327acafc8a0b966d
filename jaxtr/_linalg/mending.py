"""Differences in the places where JAX's derivative is not finite, though the function is smooth.

That is how `0 × ∞` ends: in a power of a zero dose, behind an overflow, or in the unused branch of
a `where`. At a kink the differences contradict each other, and the entry is left as it is.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtr._linalg.control import once, while_loop
from jaxtr._linalg.vectors import max_norm

# A variable may act over far less than its size, so the stencil shrinks so often, by this factor.
SHRINKS, SHRINK = 4, 8
# The values of a fourth difference may be off by this many roundings in all.
ROUNDINGS = 32
# From five values a step apart: the slope at each of them, and the fourth difference.
_SLOPES = np.array([[-25, 48, -36, 16, -3], [-3, -10, 18, -6, 1], [1, -8, 0, 8, -1]]) / 12
_SLOPES = np.concatenate([_SLOPES, -_SLOPES[1::-1, ::-1]])
_FOURTH = np.array([1, -4, 6, -4, 1])


class _Work(NamedTuple):
    slopes: Array
    tries: Array
    """How many stencils each variable has left."""


def mend(
    function: Callable[[Array], Array],
    x: Array,
    slopes: Array,
    wanted: Array | bool,
    start: Array,
    bounds: tuple[Array, Array] | None,
    eps: float,
) -> Array:
    """`slopes`, whose row `i` is the derivative in `x[i]`, mended from within the bounds."""
    lower, upper = bounds or (jnp.full_like(x, -jnp.inf), jnp.full_like(x, jnp.inf))

    def attempt(work: _Work) -> _Work:
        index = jnp.argmax(work.tries)
        chosen, tries = jnp.arange(x.size) == index, work.tries[index]
        size = jnp.maximum(jnp.abs(x), jnp.abs(start))[index]
        below, above = (x - lower)[index], (upper - x)[index]
        step = eps**0.2 * jnp.where(size > 0, size, 1) / SHRINK ** (SHRINKS - tries)
        step = jnp.minimum(step, (below + above) / 5).astype(x.dtype)
        place = jnp.clip(2, 4 - jnp.floor(above / step), jnp.floor(below / step))
        values = lax.map(
            lambda k: function(jnp.clip(x + chosen * (k - place) * step, lower, upper)).ravel(),
            jnp.arange(5, dtype=x.dtype),
        )
        weights = jnp.asarray(_SLOPES, x.dtype)[place.astype(jnp.int32)]
        changes = values - values[2]
        allowed = eps ** (1 / 3) * max_norm(changes) + ROUNDINGS * eps * max_norm(values)
        smooth = max_norm(_FOURTH.astype(x.dtype) @ changes) <= allowed
        # A variable that cannot move needs no slope.
        slope = jnp.where(step > 0, weights @ changes / step, 0)
        mends = (chosen & (smooth | (step == 0)))[:, None] & ~jnp.isfinite(work.slopes)
        left = jnp.where(chosen, jnp.where(smooth, 0, tries - 1), work.tries)
        return _Work(jnp.where(mends, slope, work.slopes), left)

    rows = slopes.reshape(x.size, -1)
    broken = wanted & jnp.any(~jnp.isfinite(rows), axis=1)
    first = _Work(rows, SHRINKS * broken.astype(jnp.int32))
    done = while_loop(lambda work: jnp.any(work.tries > 0), attempt, once(first))
    return done.slopes.reshape(slopes.shape)
