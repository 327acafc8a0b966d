"""Sums and maxima that stay in XLA's own code, however long the vector is.

On a CPU, XLA hands a long reduction to a library that allocates at each call. In a process held to
one core glibc does not reuse that memory, and a long run would fill the machine.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

# XLA reduces a shorter array in code of its own.
LONG = 4096
# A long vector is cut into this many pieces, which are combined entry by entry.
PIECES = 8


def total(array: Array) -> Array:
    """The sum of the entries."""
    return jnp.sum(_folded(array, lax.add))


def largest(array: Array) -> Array:
    """The largest entry, or 0 if that is more. NaN if any entry is NaN."""
    return jnp.max(_folded(array, lax.max), initial=0)


def _folded(array: Array, combine: Callable[[Array, Array], Array]) -> Array:
    """An array shorter than `LONG`, where possible, that has the same sum or maximum."""
    if jax.export.is_symbolic_dim(array.size):
        return array
    # The pieces of a sharded vector would have to travel between devices.
    if (mesh := jax.typeof(array).sharding.mesh).auto_axes or mesh.explicit_axes:
        return array
    while array.size >= LONG:
        pieces = jnp.pad(array.ravel(), (0, -array.size % PIECES)).reshape(PIECES, -1)
        array = functools.reduce(combine, pieces)
    return array
