"""Solving `K z = b` for a symmetric `K` that may be badly scaled or singular.

Each solver returns a solution if there is one, and NaN if there is none. `noise` is the relative
error of `K`: a direction with less curvature than that, after scaling, counts as having none.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxtr._linalg.balancing import SWEEPS, inverse_root
from jaxtr._linalg.vectors import dot, finite_or_zero, irregular, max_norm
from jaxtr._xla.control import while_loop

Linear = Callable[[Array], Array]

# Curvature up to this many times the noise is taken for zero.
NULL = 4


def dense_solver(matrix: Array, variables: int, noise: float) -> Linear:
    """A solver by eigendecomposition. Rows after the first `variables` are those of constraints."""
    matrix = finite_or_zero(matrix + matrix.T) / 2
    empty = jnp.all(matrix == 0, axis=1)
    scale = balancing_scale(matrix, variables)
    matrix = scale[:, None] * matrix * scale + jnp.diag(empty.astype(matrix.dtype))
    values, vectors = jnp.linalg.eigh(matrix)
    floor = NULL * noise * max_norm(values)
    null = jnp.abs(values) <= floor
    inverses = jnp.where(null, 0, 1 / values)

    def solve(target: Array) -> Array:
        target = scale * target
        weights = target @ vectors
        solution = vectors @ (inverses * weights)
        solution += vectors @ (inverses * ((target - matrix @ solution) @ vectors))
        allowed = noise**0.5 * max_norm(target) + floor * max_norm(solution)
        solved = (max_norm(null * weights) <= allowed) & ~jnp.any(empty & (target != 0))
        return jnp.where(solved, scale * solution, jnp.nan)

    return solve


def balancing_scale(matrix: Array, variables: int) -> Array:
    """Ruiz's scaling: the diagonal `D` that brings each row's largest entry in `D K D` near 1."""
    sizes = jnp.abs(matrix)
    # The sweeps alone would leave a tiny Hessian beside a Jacobian of size one.
    unit = inverse_root(jnp.max(sizes[:variables, :variables]))
    rows = inverse_root(unit * jnp.max(sizes, axis=1)) ** 2
    first = jnp.where(jnp.arange(len(matrix)) < variables, unit, rows)

    def sweep(_: Array, scale: Array) -> Array:
        return scale * inverse_root(scale * jnp.max(sizes * scale, axis=1))

    return lax.fori_loop(0, SWEEPS, sweep, first)


class _Iterate(NamedTuple):
    solution: Array
    residual: Array
    direction: Array
    square: Array
    """The residual's squared length. Lengths are those of the preconditioned system."""
    direction_square: Array
    max_curvature: Array
    """The largest curvature seen."""
    best: Array
    best_square: Array
    steps: Array
    curved: Array


def iterative_solver(product: Linear, precondition: Linear, noise: float) -> Linear:
    """A solver by preconditioned conjugate gradients, which stores a fixed number of vectors."""

    def advance(old: _Iterate) -> _Iterate:
        image = product(old.direction)
        curvature = dot(old.direction, image)
        rayleigh = jnp.abs(curvature) / old.direction_square
        # Where there is no solution, the directions turn into the null space.
        curved = rayleigh > NULL * noise * old.max_curvature
        solution = old.solution + old.square / curvature * old.direction
        residual = old.residual - old.square / curvature * image
        descent = precondition(residual)
        square = dot(residual, descent)
        beta = square / old.square
        better = curved & (square < old.best_square)
        return _Iterate(
            solution,
            residual,
            descent + beta * old.direction,
            square,
            square + beta**2 * old.direction_square,
            jnp.maximum(old.max_curvature, rayleigh),
            jnp.where(better, solution, old.best),
            jnp.where(better, square, old.best_square),
            old.steps + 1,
            curved,
        )

    def solve(target: Array) -> Array:
        size = max_norm(target)
        target = target / jnp.where(size > 0, size, 1)
        descent, zeros = precondition(target), jnp.zeros_like(target)
        square = dot(target, descent)
        # Seed the largest curvature from a probe, since a target in the null space shows none.
        probe = precondition(irregular(target))
        max_curvature = jnp.abs(dot(probe, product(probe))) / dot(probe, irregular(target))
        start = _Iterate(
            zeros,
            target,
            descent,
            square,
            square,
            max_curvature,
            zeros,
            square,
            jnp.int32(0),
            size > 0,
        )
        # Rounding delays convergence far beyond the `n` steps of exact arithmetic.
        limit = min(10 * target.size + 100_000, 2**31 - 1)
        end = while_loop(
            lambda it: it.curved & (it.square > noise**1.75 * square) & (it.steps < limit),
            advance,
            start,
        )
        return jnp.where(end.best_square <= noise * square, size * end.best, jnp.nan)

    return solve
