"""Conjugate gradients inside a trust region (Steihaug 1983; Toint 1981)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtr._linalg.vectors import boundary_root, dot, irregular, max_norm, norm
from jaxtr._subproblems.quadratic import Quadratic, Solution
from jaxtr._xla.control import while_loop


class _Steihaug(NamedTuple):
    step: Array
    residual: Array
    direction: Array
    overlap: Array
    """The residual's inner product with its preconditioned self."""
    square: Array
    """`‖step‖²`."""
    latest: Array
    """The Rayleigh quotient of the latest direction."""
    largest: Array
    """The largest Rayleigh quotient so far."""
    on_boundary: Array
    done: Array
    iterations: Array


def truncated_cg(
    quadratic: Quadratic,
    radius: Array,
    tolerance: Array | float,
    max_products: Array | int,
    explore: Array | bool = False,
) -> Solution:
    """Iterate until the residual falls by `tolerance`, or the step reaches the boundary.

    The iterates never leave the gradient's Krylov space, which is empty at a saddle. With
    `explore` they start from an irregular vector instead, and the step is the first direction of
    negative curvature, or zero.
    """
    product, precondition = quadratic.product, quadratic.precondition or (lambda v: v)
    assert product is not None
    grad = quadratic.grad
    precision = jnp.finfo(grad.dtype)
    source = jnp.where(explore, irregular(grad), grad)
    # Directions have unit size, so that `pᵀBp` overflows only where `B` does.
    unit = jnp.maximum(max_norm(source), precision.tiny)
    residual = source / unit
    goal = jnp.where(explore, precision.eps, tolerance**2) * dot(residual, residual)

    def iterate(old: _Steihaug) -> _Steihaug:
        image = product(old.direction)
        curvature = dot(old.direction, image)
        ahead, span = dot(old.step, old.direction), dot(old.direction, old.direction)
        limit = boundary_root(old.square, ahead, span, radius)
        free = unit * old.overlap / curvature
        on_boundary = ~((curvature > 0) & (explore | (free < limit)))
        length = jnp.where(on_boundary, limit, free)
        residual = old.residual + length / unit * image
        preconditioned = precondition(residual)
        overlap = dot(residual, preconditioned)
        conjugate = overlap / old.overlap * old.direction - preconditioned
        return _Steihaug(
            old.step + length * old.direction,
            residual,
            jnp.where(on_boundary, old.direction, conjugate),
            overlap,
            old.square + length * (2 * ahead + length * span),
            curvature / span,
            jnp.maximum(old.largest, curvature / span),
            on_boundary,
            on_boundary | ~(dot(residual, residual) > goal),
            old.iterations + 1,
        )

    direction = -precondition(residual)
    overlap = -dot(residual, direction)
    zero, no, empty = jnp.zeros_like(radius), jnp.array(False), ~(overlap > 0)
    start = _Steihaug(
        jnp.zeros_like(grad),
        residual,
        direction,
        overlap,
        zero,
        zero,
        zero,
        no,
        empty,
        jnp.int32(0),
    )
    end = while_loop(lambda it: ~it.done & (it.iterations < max_products), iterate, start)

    concave = end.latest < -jnp.sqrt(precision.eps) * end.largest
    downhill = jnp.where(dot(grad, end.direction) > 0, -radius, radius) / norm(end.direction)
    step = jnp.where(explore, jnp.where(concave, downhill * end.direction, 0), end.step)
    slope = dot(grad, step)
    curvature = jnp.where(
        explore, concave * end.latest * radius**2, unit * dot(step, end.residual) - slope
    )
    return Solution(step, slope, curvature, end.on_boundary, end.iterations)
