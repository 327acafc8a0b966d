"""Diagonal preconditioners for a symmetric operator that is known only by its products."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtr._linalg.vectors import irregular
from jaxtr._xla.control import while_loop
from jaxtr._xla.reductions import largest, total

# Each sweep of Ruiz's (2001) scaling halves the logarithm of the imbalance between rows.
SWEEPS = 12
# Rows are sized from this many products, which cannot resolve an imbalance below `BALANCED`.
PROBES = 8
BALANCED = 100
# A diagonal entry may pass through zero, so it counts for at least this share of its row.
LEAST_SHARE = 1e-3


def inverse_root(size: Array) -> Array:
    """`1/√size`, and 1 where the size is zero."""
    return lax.rsqrt(jnp.where(size > 0, size, 1))


def estimated_inverse_diagonal(
    product: Callable[[Array], Array], like: Array
) -> tuple[Array, Array]:
    """A diagonal preconditioner by Ruiz's scaling, and the number of products that it took.

    It is a multiple of the identity if the rows are of similar size.
    """

    def sweep(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        scale, count, _ = carry

        def probe(index: Array, sums: Array) -> Array:
            return sums + jnp.abs(product(scale * irregular(like, count * PROBES + index)))

        rows = scale * lax.fori_loop(0, PROBES, probe, jnp.zeros_like(like))
        top = largest(rows)
        uneven = jnp.any((rows > 0) & (top > BALANCED * rows))
        return scale * inverse_root(jnp.where(uneven, rows, top)), count + 1, uneven

    start = (jnp.ones_like(like), jnp.int32(0), jnp.array(True))
    scale, sweeps, _ = while_loop(lambda carry: carry[2] & (carry[1] < SWEEPS), sweep, start)
    return scale**2, sweeps * PROBES


def inverse_diagonal(
    product: Callable[[Array], Array], like: Array, colours: np.ndarray
) -> tuple[Array, Array]:
    """The Jacobi preconditioner, and the standard deviation of the logarithms of the rows' sizes.

    `colours` must differ for any two variables that are coupled. Each colour takes one product.
    """

    def probe(colour: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
        own = colours == colour.astype(colours.dtype)
        image = jnp.abs(product(jnp.where(own, 1, zeros)))
        return jnp.where(own, image, found[0]), found[1] + image

    zeros, count = jnp.zeros_like(like), jnp.int32(int(colours.max()) + 1)
    diagonal, rows = lax.fori_loop(jnp.int32(0), count, probe, (zeros, zeros))
    top = largest(rows)
    diagonal = jnp.maximum(diagonal, LEAST_SHARE * rows) / top
    weights = jnp.where(rows > 0, 1 / jnp.maximum(diagonal, jnp.finfo(like.dtype).eps), 1)
    logarithms, used = jnp.log(jnp.where(rows > 0, rows / top, 1)), total(jnp.sign(rows))
    return weights, jnp.sqrt(total(logarithms**2) / used - (total(logarithms) / used) ** 2)
