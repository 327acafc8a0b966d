"""Directions that are orthonormal in a curvature `B`, parted from those along which it is flat.

With those as the rows of `T`, the inverse of `B` is `TᵀT`. The variables must have been scaled so
that the entries of `B` are about 1 at most. A direction `v` is flat if `vᵀBv ≤ Σ floor v²`.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxtr._linalg.factor import FEW, on_diagonal
from jaxtr._linalg.vectors import matvec
from jaxtr._xla.control import vary, varying_axes

# A factorisation can give a flat direction a curvature of up to this many rounding errors.
MARGIN = 10

_Partner = Callable[[Array, Array], Array]


class Basis(NamedTuple):
    """A basis that is orthonormal in `B`, apart from its flat directions. Each is a row."""

    vectors: Array
    """The rows of `T`, with zeros in the places of the flat directions."""
    curved: Array
    """Which of the directions are not flat."""
    undetermined: Array
    """The variables that some flat direction moves."""
    flat: Array
    """The flat directions, with zeros in the places of the others."""

    def following(self, gram: Array) -> "Basis":
        """The basis orthonormalised again in `gram = T B Tᵀ`, so that it can be differentiated.

        Its value changes only by rounding, but its derivative now follows that of `B`.
        """
        lower = jnp.linalg.cholesky(gram + jnp.diag(~self.curved))
        return self._replace(vectors=solve_triangular(lower, self.vectors, lower=True))


def of_matrix(matrix: Array, floor: Array) -> Basis:
    """The basis for a symmetric `B`. A direction of negative curvature counts as flat."""

    def spectral() -> tuple[Array, Array]:
        curvatures, vectors = jnp.linalg.eigh(matrix)
        return vectors.T, curvatures

    return _by_size(matrix, floor, lambda _, vector: vector, spectral)


def of_root(columns: Array, floor: Array) -> Basis:
    """The basis for `B = JᵀJ`, from `columns = Jᵀ`, without forming `B`."""
    order, length = columns.shape
    if order > FEW:
        tall = jnp.pad(columns.T, ((0, max(order - length, 0)), (0, 0)))
        columns = jnp.linalg.qr(tall, mode="r").T

    def spectral() -> tuple[Array, Array]:
        _, roots, vectors = jnp.linalg.svd(columns.T)
        return vectors, roots**2

    return _by_size(columns, floor, lambda image, _: image, spectral)


def _by_size(images: Array, floor: Array, partner: _Partner, spectral: Callable) -> Basis:
    """The basis by Gram–Schmidt or, above order `FEW` on a CPU, by the `spectral` decomposition."""
    if len(images) <= FEW:
        return _basis(*_conjugated(images, floor, partner), floor)
    # A GPU's library would decompose a batch one member at a time.
    looped = partial(_conjugated_in_loop, images, floor, partner)
    vectors, curvatures = lax.platform_dependent(cpu=spectral, default=looped)
    return _basis(vectors, curvatures, floor)


def _conjugated(images: Array, floor: Array, partner: _Partner) -> tuple[Array, Array]:
    """Gram–Schmidt on the unit vectors, in the inner product `image · partner(image, vector)`."""
    vectors, done = jnp.asarray(on_diagonal(len(images)), images.dtype), []
    for _ in range(len(images)):
        image, vector = images[0], vectors[0]
        overlaps = matvec(images, partner(image, vector))
        curved = overlaps[0] > jnp.sum(floor * vector**2)
        shares = jnp.where(curved, overlaps[1:] / overlaps[0], 0)[:, None]
        images, vectors = images[1:] - shares * image, vectors[1:] - shares * vector
        done.append((vector, overlaps[0]))
    rows, curvatures = map(jnp.stack, zip(*done, strict=True))
    return rows, curvatures


def _conjugated_in_loop(images: Array, floor: Array, partner: _Partner) -> tuple[Array, Array]:
    """`_conjugated` as a loop, whose code does not grow with the order."""
    index = jnp.arange(len(images))

    def conjugate(carry: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], Array]:
        images, vectors = carry
        overlaps = matvec(images, partner(images[k], vectors[k]))
        curved = overlaps[k] > jnp.sum(floor * vectors[k] ** 2)
        shares = jnp.where(curved & (index > k), overlaps / overlaps[k], 0)[:, None]
        return (images - shares * images[k], vectors - shares * vectors[k]), overlaps[k]

    start = vary((images, jnp.eye(len(images), dtype=images.dtype)), varying_axes((images, floor)))
    (_, vectors), curvatures = lax.scan(conjugate, start, index)
    return vectors, curvatures


def _basis(vectors: Array, curvatures: Array, floor: Array) -> Basis:
    least = jnp.sum(floor * vectors**2, axis=1)
    curved = curvatures > least
    kept = jnp.where(curved, lax.rsqrt(curvatures), 0)[:, None] * vectors
    # Rounding tilts a flat direction towards the variables that are only just determined.
    tilt = least[:, None] * jnp.maximum(jnp.sum(kept**2, axis=0), 1)
    moved = ~curved[:, None] & (vectors**2 >= jnp.minimum(tilt, 0.01 / len(vectors)))
    return Basis(kept, curved, jnp.any(moved, axis=0), jnp.where(curved[:, None], 0, vectors))
