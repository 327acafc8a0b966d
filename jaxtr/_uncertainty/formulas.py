"""The covariance of a solution, on the directions that the active constraints leave free."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxtr._linalg import bases
from jaxtr._linalg.balancing import inverse_root
from jaxtr._linalg.bases import MARGIN, Basis
from jaxtr._linalg.factor import FEW, triangularise
from jaxtr._linalg.symmetric import balancing_scale
from jaxtr._linalg.vectors import dot, row_squares

# A point with more leverage all but determines a parameter alone. Its residual then says nothing of
# its noise, which is taken to be that of the others.
MAX_LEVERAGE = 0.99


class Errors(NamedTuple):
    """The covariance of one solution, in the problem's units."""

    covariance: Array
    """Finite where a variable is undetermined, and meaningless there."""
    root: Array
    """A square `R` whose `RᵀR` is the covariance of every combination that the data determine."""
    undetermined: Array
    rank: Array
    """How many directions the data determine."""


@dataclass(frozen=True, eq=False)
class Subspace:
    """The directions in which a solution is free to move, and how exact its derivatives are."""

    free: Array
    """The variables that are neither fixed nor held by a bound."""
    normals: Array | None
    """The constraints' Jacobian, with rows of zeros for those that are inactive."""
    noise: float
    """The relative error of the derivatives."""
    differentiable: bool
    """Whether derivatives of the covariance are wanted, which takes more work."""

    def normal_projector(self, scale: Array) -> Array | None:
        """The projector on to the active constraints' normals, in units of `scale`."""
        if self.normals is None:
            return None
        rows = self.normals * scale
        rows *= lax.stop_gradient(inverse_root(jnp.sum(rows**2, axis=1)))[:, None]
        return jnp.linalg.pinv(rows, rtol=MARGIN * self.noise * len(scale) ** 0.5) @ rows


def of_likelihood(hessian: Array, x: Array, grad: Array, subspace: Subspace) -> Errors:
    """The inverse of the Lagrangian's Hessian. `grad` is its gradient."""
    free = subspace.free
    hessian = jnp.where(free & free[:, None], hessian + hessian.T, 0) / 2
    scale = free * balancing_scale(lax.stop_gradient(hessian), x.size)
    matrix = scale[:, None] * hessian * scale
    if (normal := subspace.normal_projector(scale)) is not None:
        tangential = jnp.eye(x.size) - normal
        matrix = tangential @ matrix @ tangential + normal
    # Just off the floor of a flat but curved valley, the remaining gradient shows as a curvature
    # along it. Curvature that small must count as flat.
    valley = jnp.where(free, jnp.abs(grad) * scale**2 / jnp.maximum(jnp.abs(x), scale), 0)
    floor = MARGIN * subspace.noise + 2 * valley
    basis = _of_matrix(matrix, floor, subspace)
    return _errors(basis.vectors, basis, scale, normal, free, jnp.all(jnp.isfinite(matrix)))


def of_squares(columns: Array, subspace: Subspace, slopes: tuple[Array, Array] | None) -> Errors:
    """`(JᵀJ)⁻¹` from `Jᵀ`; or the sandwich, given a robust loss's `ψ` and `ψ′`."""
    squares = lax.stop_gradient(row_squares(columns))
    scale = jnp.where(subspace.free, inverse_root(squares), 0)
    columns = jnp.where(subspace.free[:, None], columns * scale[:, None], 0)
    if (normal := subspace.normal_projector(scale)) is not None:
        columns = jnp.concatenate([columns - normal @ columns, normal], axis=1)
    floor = jnp.full_like(scale, (MARGIN * subspace.noise) ** 2)
    basis = bases.of_root(lax.stop_gradient(columns), floor)
    if subspace.differentiable:
        whitened = basis.vectors @ columns
        basis = basis.following(whitened @ whitened.T)
    root, finite = basis.vectors, jnp.all(jnp.isfinite(squares) | ~subspace.free)
    if slopes is not None:
        root, basis = _sandwich(basis, columns, *slopes, subspace)
    return _errors(root, basis, scale, normal, subspace.free, finite)


def _sandwich(
    basis: Basis, columns: Array, scores: Array, weights: Array, subspace: Subspace
) -> tuple[Array, Basis]:
    """A root of `A⁻¹ B A⁻¹`, with `A = Jᵀ ψ′ J` and `B = Jᵀ ψ² J`.

    A fit draws the curve towards each point, so `ψ` is divided by `1 − h`, where `h` is the point's
    leverage: the HC3 of MacKinnon and White (1985).
    """
    extra, measured = columns.shape[1] - scores.size, jnp.arange(columns.shape[1]) < scores.size
    scores, weights = jnp.pad(scores, (0, extra)), jnp.pad(weights, (0, extra), constant_values=1)
    whitened = basis.vectors @ columns
    floor = jnp.full(len(whitened), MARGIN * subspace.noise, whitened.dtype)
    inner = _of_matrix((whitened * weights) @ whitened.T + jnp.diag(~basis.curved), floor, subspace)
    whitened = inner.vectors @ whitened
    leverage = jnp.maximum(weights * jnp.sum(whitened**2, axis=0), 0)
    alone = leverage > MAX_LEVERAGE
    usual = dot(scores, scores) / jnp.maximum(jnp.sum(scores != 0), 1)
    scores = jnp.where(
        alone & measured, jnp.sqrt(usual), scores / jnp.where(alone, 1, 1 - leverage)
    )
    influence = (inner.vectors @ basis.vectors).T @ whitened
    moves = (inner.flat @ basis.vectors) ** 2
    lost = jnp.any(moves > floor[0] * jnp.sum(moves, axis=1, keepdims=True), axis=0)
    return (influence * scores).T, basis._replace(undetermined=basis.undetermined | lost)


def _of_matrix(matrix: Array, floor: Array, subspace: Subspace) -> Basis:
    basis = bases.of_matrix(*lax.stop_gradient((matrix, floor)))
    if not subspace.differentiable:
        return basis
    return basis.following(basis.vectors @ matrix @ basis.vectors.T)


def _errors(
    root: Array, basis: Basis, scale: Array, normal: Array | None, free: Array, finite: Array
) -> Errors:
    """The `Errors` from the covariance's root in scaled variables, or NaN unless `finite`."""
    rank = jnp.sum(basis.curved, dtype=jnp.int32)
    if normal is not None:
        root -= root @ normal
        rank -= jnp.round(jnp.trace(normal)).astype(jnp.int32)
    whole = lax.stop_gradient(root)
    if len(whole) > len(scale):
        whole = triangularise(whole.T, whole[:, 0])[0]
    root = jnp.where(basis.undetermined, 0, root * scale)
    covariance = (
        root.T @ root if root.size > FEW**2 else jnp.sum(root[:, None] * root[..., None], 0)
    )
    covariance, whole = (jnp.where(finite, each, jnp.nan) for each in (covariance, whole * scale))
    return Errors(covariance, whole, basis.undetermined & free & finite, rank)


def deviations(covariance: Array) -> Array:
    """The square roots of the diagonal, with a derivative of zero where it is zero or infinite."""
    variances = covariance.ravel()[:: len(covariance) + 1]
    plain = (variances > 0) & (variances < jnp.inf)
    return jnp.where(plain, jnp.sqrt(jnp.where(plain, variances, 1)), lax.stop_gradient(variances))


def times(covariance: Array, factor: Array) -> Array:
    """`covariance * factor`, where zeros and infinities stay, even if `factor` is infinite or 0."""
    plain, known = (covariance != 0) & ~jnp.isinf(covariance), ~jnp.isinf(factor)
    product = jnp.where(plain, covariance, 0) * jnp.where(known, factor, 0)
    return jnp.where(plain, jnp.where(known, product, jnp.inf), lax.stop_gradient(covariance))


def noise_variance(chi_square: Array, dof: Array) -> Array:
    """The reduced chi-square `s²`, which is infinite if there are no degrees of freedom."""
    return jnp.where(dof > 0, chi_square / jnp.maximum(dof, 1).astype(chi_square.dtype), jnp.inf)
