"""Reductions within each lane, in the form that suits the number of lanes."""

import functools
import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtr._linalg.control import once

# Up to this many lanes are laid out for a CPU's vector registers, and more for an accelerator.
NARROW = 64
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
    if array.shape[-1] > NARROW:
        if not 0 < math.prod(array.shape[axis] for axis in axes) <= SHORT:
            return reduce(array, axes)
        # A reduction would end its kernel, but entry by entry it fuses with what follows.
        for axis in sorted(axes, reverse=True):
            array = functools.reduce(combine, jnp.unstack(array, axis=axis))
        return array
    for axis in sorted(axes, reverse=True):
        # LLVM vectorises over the lanes only what it has unrolled, so a long one goes in stages.
        while (length := array.shape[axis]) > SHORT:
            group = max(k for k in range(1, 9) if length % k == 0)
            if group == 1:
                break
            shape = (*array.shape[:axis], group, length // group, *array.shape[axis + 1 :])
            array = once(reduce(array.reshape(shape), (axis,)))
        array = reduce(array, (axis,))
    return array
