"""Solves with `B̂`, which is `B` shifted as far as it takes to be positive definite."""

import jax.numpy as jnp
from jax import Array

from jaxtr._linalg.factor import Factor, OpaqueFactor
from jaxtr._linalg.vectors import irregular, norm
from jaxtr._subproblems.quadratic import Map, Operator, Quadratic
from jaxtr._xla.control import while_loop

# The estimate only sets a radius, so a rough one will do.
POWER_ITERATIONS = 8


def definite_solve(quadratic: Quadratic) -> Map:
    """`v ↦ B̂⁻¹v`. An operator that offers a solve is positive definite already."""
    if isinstance(quadratic, Operator):
        assert quadratic.solve is not None
        return quadratic.solve
    size = quadratic.norm
    precision = jnp.finfo(size.dtype)
    # With no curvature at all, the shift gives a step of unit length.
    least = jnp.where(size > 0, precision.eps**0.5 * size, norm(quadratic.grad))
    least = jnp.maximum(least + precision.tiny, -2 * jnp.min(quadratic.diagonal))

    def attempt(shift: Array) -> tuple[Array, Factor]:
        factor = quadratic.shifted(shift)[0]
        # A loop cannot carry a sparse factor, but its library keeps the latest.
        return shift, factor._replace(solve=None) if isinstance(factor, OpaqueFactor) else factor

    shift, factor = while_loop(
        lambda carry: ~carry[1].positive & (carry[0] <= size) & (carry[0] < jnp.inf),
        lambda carry: attempt(jnp.maximum(4 * carry[0], least)),
        attempt(jnp.zeros_like(size)),
    )
    return (quadratic.shifted(shift)[0] if isinstance(factor, OpaqueFactor) else factor).solve


def inverse_norm(quadratic: Quadratic) -> Array:
    """`‖B̂⁻¹‖`, estimated from below by power iteration."""
    solve = definite_solve(quadratic)

    def iterate(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        vector, count = carry
        return solve(vector / norm(vector)), count + 1

    start = irregular(quadratic.grad) + jnp.zeros_like(quadratic.grad)
    image, _ = while_loop(lambda c: c[1] < POWER_ITERATIONS, iterate, (start, jnp.int32(0)))
    return norm(image)
