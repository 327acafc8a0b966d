"""Objectives that belong to no collection."""

import jax.numpy as jnp
from jax import Array

from jaxtr.problems._problem import Problem, point


def rosenbrock(x: Array) -> Array:
    """Return `Σ 100(xᵢ₊₁ − xᵢ²)² + (1 − xᵢ)²`, whose least value is 0 at `x = 1`."""
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def lennard_jones(x: Array) -> Array:
    """Return the energy `4 Σᵢ<ⱼ (r⁻¹² − r⁻⁶)` of atoms at `x`, of shape `(3n,)` or `(n, 3)`.

    The least energy of 13 atoms is −44.326801, at the icosahedron.
    """
    atoms = x.reshape(-1, 3)
    squared_distances = jnp.sum((atoms[:, None] - atoms[None]) ** 2, axis=-1)
    # A pair at distance 1 has no energy, so ones on the diagonal remove the self-interaction.
    attraction = (squared_distances + jnp.eye(len(atoms), dtype=x.dtype)) ** -3
    return 2 * jnp.sum(attraction**2 - attraction)


def _conic(x: Array) -> Array:
    """Return a quadratic over `(1 − hᵀx)²`, and infinity beyond that pole."""
    gauge = 1 - jnp.sum(jnp.array([0.2, -0.1, 0.1, 0.05], x.dtype) * x)
    quadratic = 0.5 * jnp.sum(jnp.arange(1, 5, dtype=x.dtype) * (x - 1) ** 2)
    return jnp.where(gauge > 0, quadratic / gauge**2, jnp.inf)


CONIC = Problem("conic", _conic, point(2, -1, 0, 3), 0.0, point(1, 1, 1, 1))
