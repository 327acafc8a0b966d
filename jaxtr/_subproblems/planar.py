"""The trust-region subproblem in one or two variables, where no search is needed.

One Jacobi rotation diagonalises `B`. The shift `maxᵢ (|gᵢ|/Δ − λᵢ)` then gives a step no longer
than `√2 Δ`, and from there Newton's method on the secular equation converges monotonically.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxtr._linalg.factor import Elimination
from jaxtr._linalg.vectors import dot, matvec, vecmat
from jaxtr._subproblems.quadratic import Dense, Solution


def _diagonalise(matrix: Array) -> tuple[Array, Array]:
    """Return the eigenvalues, least first, and the eigenvectors in rows."""
    if len(matrix) == 1:
        return matrix[0], jnp.ones_like(matrix)
    a, b, c = matrix[0, 0], matrix[0, 1], matrix[1, 1]
    # XLA may compute an entry afresh for each use, and round each copy differently. A multiple of
    # the identity is common, so nothing may turn on whether `b` or `c − a` is exactly zero.
    precision = jnp.finfo(matrix.dtype)
    noise = 16 * precision.eps * jnp.minimum(jnp.abs(a), jnp.abs(c))
    cotangent = jnp.abs(c - a) / jnp.maximum(2 * jnp.abs(b), precision.tiny)
    direction = jnp.where(jnp.abs(b) > noise, jnp.sign(b), 0)
    tangent = direction / (cotangent + lax.sqrt(1 + cotangent**2))
    cosine = lax.rsqrt(1 + tangent**2)
    sine, spread = tangent * cosine, tangent * b
    first, ordered = jnp.arange(2) == 0, a <= c + noise
    values = jnp.where(first, jnp.minimum(a, c) - spread, jnp.maximum(a, c) + spread)
    least = jnp.where(first == ordered, cosine, -sine)
    greatest = jnp.where(first == ordered, sine, cosine)
    return values, jnp.where(first[:, None], least, greatest)


def planar(quadratic: Dense, radius: Array) -> Solution:
    """Solve to within a fraction of a percent of the greatest decrease, hard case included."""
    values, vectors = _diagonalise(quadratic.matrix)
    grad = matvec(vectors, quadratic.grad) / radius
    precision = jnp.finfo(grad.dtype)
    first = jnp.arange(len(grad)) == 0

    def step(shift: Array) -> tuple[Array, Array]:
        # Exactly, `values + shift ≥ |grad|`. Rounding can break that, which matters near the pole.
        inverse = 1 / jnp.maximum(jnp.maximum(values + shift, jnp.abs(grad)), precision.tiny)
        return -grad * inverse, inverse

    shift = jnp.max(jnp.abs(grad) - values, initial=0)
    unit, inverse = step(shift)
    square = dot(unit, unit)
    shift += jnp.where(square > 1, (lax.sqrt(square) - 1) * square / dot(unit**2, inverse), 0)
    unit, inverse = step(shift)

    square = dot(unit, unit)
    # In the hard case the gradient has no part along the negative curvature, which fills the rest.
    hard = (values[0] < -4 * precision.eps * jnp.abs(values[-1])) & (square < 1)
    rest = lax.sqrt(jnp.maximum(1 - square + unit[0] ** 2, 0))
    filled = jnp.where(first, jnp.where(grad > 0, -rest, rest), unit)
    rotated = radius * jnp.where(hard, filled, unit * lax.rsqrt(jnp.maximum(square, 1)))
    return Solution(
        vecmat(rotated, vectors),
        radius * dot(grad, rotated),
        dot(values * rotated, rotated),
        hard | ((shift > 0) & (square > 0.25)),
        jnp.int32(0),
        Elimination(vectors, inverse),
    )
