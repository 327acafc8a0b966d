"""Rugged functions whose lowest minimum is known."""

import jax.numpy as jnp
import numpy as np

CENTRE = np.array([1.3, -2.1, 0.4, 3.2])
STARTS = np.random.default_rng(0).uniform(-5, 5, (6, 4))


def rastrigin(x, centre=CENTRE):
    """It has a minimum near every point of a lattice. The lowest is 0, at `centre`."""
    x = x - jnp.asarray(centre, x.dtype)
    return jnp.sum(x**2 + 20 * jnp.sin(jnp.pi * x) ** 2)
