"""Small operations on vectors."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtr._xla.reductions import LONG, largest, total

# Up to this many entries, a product is written as a sum that XLA fuses with its neighbours.
FUSED_ENTRIES = 16


def dot(a: Array, b: Array) -> Array:
    """The inner product."""
    return total(a * b)


def norm(vector: Array) -> Array:
    """The Euclidean norm."""
    return lax.sqrt(dot(vector, vector))


def max_norm(array: Array) -> Array:
    """The largest magnitude; NaN if any entry is NaN, and 0 if there are none."""
    return largest(lax.abs(array))


def matvec(matrix: Array, vector: Array) -> Array:
    """`matrix @ vector`."""
    return jnp.sum(matrix * vector, axis=1) if matrix.size <= FUSED_ENTRIES else matrix @ vector


def vecmat(vector: Array, matrix: Array) -> Array:
    """`vector @ matrix`."""
    if matrix.size <= FUSED_ENTRIES:
        return jnp.sum(matrix * vector[:, None], axis=0)
    return vector @ matrix


def row_squares(matrix: Array) -> Array:
    """The squared length of each row. On a CPU a product is quicker than a sum."""
    return matvec(matrix**2, jnp.ones_like(matrix[0]))


def halves(vector: Array, at: int) -> tuple[Array, Array]:
    """`vector[:at]` and `vector[at:]`. An empty one is a new array, and not a slice.

    XLA can miscompile a program's library calls if it meets an empty slice of a concatenation.
    """
    if 0 < at < len(vector):
        return vector[:at], vector[at:]
    none = jnp.zeros_like(vector, shape=0)
    return (vector, none) if at else (none, vector)


def after(vector: Array, start: int) -> Array:
    """`vector[start:]`, without the empty slice that `halves` avoids."""
    return halves(vector, start)[1]


def finite_or_zero(array: Array) -> Array:
    """Replace NaN and infinite entries by zero."""
    return jnp.where(lax.is_finite(array), array, 0)


def size_or_one(array: Array) -> Array:
    """Each entry's magnitude, with 1 in place of zero."""
    return jnp.where(array == 0, 1, jnp.abs(array))


def irregular(like: Array, seed: Array | int = 0) -> Array:
    """A pseudo-random vector with entries in [−1, 1], fixed by `seed`. It needs no random key."""
    # A short one that NumPy can work out takes no time to compile.
    xp: Any = np if isinstance(seed, int) and like.size < LONG else jnp
    index = xp.arange(1, like.size + 1, dtype=xp.uint32) + xp.asarray(seed, xp.uint32) * 7919
    # Knuth's multiplicative hash of a quadratic, so that neighbouring entries are unrelated.
    mixed = index * (index + 40503) * xp.uint32(2654435761)
    return jnp.asarray((mixed >> 8).astype(like.dtype) / 2**23 - 1, like.dtype)


def uneven(like: Array, seed: Array | int = 0) -> Array:
    """A pseudo-random vector like `irregular`, whose entries have magnitudes in [½, 1]."""
    shares = irregular(like, seed)
    return shares / 2 + jnp.where(shares > 0, 0.5, -0.5)


def distance_to_sphere(start: Array, direction: Array, radius: Array | float) -> Array:
    """The `t ≥ 0` with `‖start + t direction‖ = radius`, for `start` inside the sphere."""
    return boundary_root(
        dot(start, start), dot(start, direction), dot(direction, direction), radius
    )


def boundary_root(ss: Array, sd: Array, dd: Array | float, radius: Array | float) -> Array:
    """`distance_to_sphere` from `start·start`, `start·direction` and `direction·direction`.

    The formula for the root avoids cancellation.
    """
    room = jnp.maximum(radius**2 - ss, 0)
    root = lax.sqrt(sd**2 + dd * room)
    return jnp.where(sd > 0, room, root - sd) / jnp.where(sd > 0, root + sd, dd)
