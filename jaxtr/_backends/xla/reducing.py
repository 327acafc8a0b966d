"""Reductions within each lane, in the form that suits an accelerator."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

# Only a reduction this short is worth unrolling.
SHORT = 16

_OPERATIONS = {
    "reduce_and": (lax.reduce_and, lax.bitwise_and),
    "reduce_max": (lax.reduce_max, lax.max),
    "reduce_min": (lax.reduce_min, lax.min),
    "reduce_or": (lax.reduce_or, lax.bitwise_or),
    "reduce_prod": (lax.reduce_prod, lax.mul),
    "reduce_sum": (lax.reduce_sum, lax.add),
}


@functools.partial(jax.jit, static_argnums=(0, 1))
def reduced(name: str, axes: tuple[int, ...], array: Array) -> Array:
    """Apply the primitive of this name to an array that has the lanes on its last axis."""
    reduce, combine = _OPERATIONS[name]
    axes = tuple(sorted(axes, reverse=True))
    is_short = 0 < math.prod(array.shape[axis] for axis in axes) <= SHORT
    return _unrolled(combine, array, axes) if is_short else reduce(array, axes)


def _unrolled(combine: Callable, array: Array, axes: tuple[int, ...]) -> Array:
    """An unrolled reduction. It fuses with what follows, where a real one would end its fusion."""
    for axis in axes:
        array = functools.reduce(combine, jnp.unstack(array, axis=axis))
    return array
