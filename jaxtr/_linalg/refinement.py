"""Iterative refinement of a solve whose factor is that of a nearby matrix.

Each correction is combined with the earlier ones to leave the least residual (Eisenstat, Elman and
Schultz 1983). That also mends the few directions in which the two matrices differ a lot, where
plain refinement would crawl. The same iteration runs on JAX's arrays and on NumPy's.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtr._linalg.vectors import max_norm
from jaxtr._xla.control import cond, in_pieces, while_loop

# Each correction costs a solve, and a factor that needs more of them is too inaccurate to use.
MAX_CORRECTIONS = 12
# The corrections that a loop on the device remembers. Each iteration pays for all of the slots.
REMEMBERED = 4
# The relative residual that is enough, as a power of epsilon.
ACCURACY = 0.65
# A correction that leaves more than this share of the residual's square is refused, and is the
# last. Where the system has no solution, it would only add huge multiples of a null vector.
LEAST_PROGRESS = 0.9


class _Refinement(NamedTuple):
    solution: Any
    residual: Any
    square: Any
    """The residual's squared length; zero once it has ceased to fall."""
    corrections: Any
    images: Any
    """The corrections' products with the matrix, which are orthonormal or zero."""


def refined_on_host(
    solve: Callable, product: Callable, target: np.ndarray
) -> tuple[np.ndarray, float]:
    """Solve `product(x) = target` in NumPy, by refining the approximate `solve`.

    Return `x`, and the length of its residual divided by the tolerance.
    """
    first, none = solve(target), np.empty((0, len(target)))
    residual = target - product(first)
    enough = np.finfo(float).eps ** (2 * ACCURACY) * (target @ target)
    found = _Refinement(first, residual, residual @ residual, none, none)
    while found.square > enough and len(found.images) < MAX_CORRECTIONS:
        correction = solve(found.residual)
        found = _corrected(found, correction, product(correction), MAX_CORRECTIONS)
    return found.solution, (found.residual @ found.residual / enough) ** 0.5 if enough else 0


def refined(solve: Callable, product: Callable, target: Array) -> Array:
    """Solve `product(x) = target` in JAX, by refining the approximate `solve`.

    The first solve is an iteration of the loop, so that `solve` is compiled only once.
    """
    info = jnp.finfo(target.dtype)

    def unfinished(carry: tuple[_Refinement, Array]) -> Array:
        return (carry[0].square > float(info.eps) ** (2 * ACCURACY)) & (carry[1] <= MAX_CORRECTIONS)

    def iterate(carry: tuple[_Refinement, Array]) -> tuple[_Refinement, Array]:
        old, count = carry
        correction = solve(old.residual)
        image = product(correction)
        residual = old.residual - image
        first = old._replace(solution=correction, residual=residual, square=residual @ residual)
        later = partial(_corrected, old, correction, image, REMEMBERED)
        return cond(count == 0, lambda: first, later), in_pieces(count + 1)

    unit = jnp.maximum(max_norm(target), info.tiny)
    none = jnp.zeros((REMEMBERED, target.size), target.dtype)
    start = _Refinement(0 * target, target / unit, jnp.ones_like(unit), none, none)
    return unit * while_loop(unfinished, iterate, (start, jnp.int32(0)))[0].solution


def _corrected(old: _Refinement, correction: Any, image: Any, memory: int) -> _Refinement:
    """Apply a `correction`, whose product is `image`. The latest `memory` of them are kept."""
    xp = old.solution.__array_namespace__()
    overlaps = old.images @ image
    correction, image = correction - overlaps @ old.corrections, image - overlaps @ old.images
    inverse_length = (image @ image) ** -0.5
    correction, image = inverse_length * correction, inverse_length * image
    amount = image @ old.residual
    residual = old.residual - amount * image
    gains = (square := residual @ residual) <= LEAST_PROGRESS * old.square
    return _Refinement(
        xp.where(gains, old.solution + amount * correction, old.solution),
        residual,
        xp.where(gains, square, 0),
        xp.concat([correction[None], old.corrections[: memory - 1]]),
        xp.concat([image[None], old.images[: memory - 1]]),
    )
