"""`A Aᵀ`. XLA has no symmetric product, and would compute both triangles."""

import jax.numpy as jnp
from jax import Array

# A matrix of more rows is halved. With fewer, the copies would cost what the halving saves.
MAX_WHOLE = 256
MAX_HALVINGS = 2


def gram(matrix: Array, halvings: int = MAX_HALVINGS) -> Array:
    """`matrix @ matrix.T`, in blocks, so that an off-diagonal block is computed only once."""
    if len(matrix) <= MAX_WHOLE or not halvings:
        return matrix @ matrix.T
    upper, lower = jnp.array_split(matrix, 2)
    cross = lower @ upper.T
    return jnp.block([[gram(upper, halvings - 1), cross.T], [cross, gram(lower, halvings - 1)]])
