"""The dense KKT solver, on the device's own library routines.

With the multipliers eliminated from the matrix of `regularised.py`, `W + BᵀB` is left, where
`B = √D⁻¹ A`. That is positive definite just when the inertia is right, and its order is that of
`x`, however many constraints there are.

`BᵀB` is so large that the sum would lose most of the digits of `W`. So the two are added in a basis
that shrinks it first: `L⁻¹WL⁻ᵀ + (L⁻¹Bᵀ)(L⁻¹Bᵀ)ᵀ`, where `LLᵀ` is about `I + BᵀB`.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxtr._constrained.kkt.regularised import Balanced, Regularised, Solve, refining
from jaxtr._linalg.factor import Factor, factorise
from jaxtr._linalg.vectors import halves
from jaxtr._problem.problem import Problem

# The most memory for a Jacobian and a Hessian together. A step holds several copies of each.
MAX_BYTES = 2**29
# What is added to `D`, as a power of epsilon. With less, rounding would decide the multipliers of
# dependent constraints.
LEAST_DUAL_REGULARISATION = 0.8
# The diagonal is raised by this many roundings, so that a semidefinite matrix factorises.
ROUNDINGS = 16


@dataclass(frozen=True)
class Condensed(Regularised):
    """Eliminates the multipliers, and factorises what is left by Cholesky's method."""

    in_span: bool = False
    """Whether to find the span of the constraints' gradients first, which pays if they are few."""

    def check(self, problem: Problem) -> None:
        size, rows = problem.size, problem.rows
        needed = (size + rows) * size * problem.start.dtype.itemsize
        if needed > MAX_BYTES:
            raise ValueError(
                f"eq, ineq: dense derivatives of {size:,} variables and {rows:,} constraints would "
                f"take {needed / 2**30:,.3g} GiB of memory, and the limit is {MAX_BYTES / 2**30} "
                "GiB. Sparse ones take less: with method='auto', sparsity=True uses them or says "
                "why it cannot. Limits on single variables cost nothing as bounds."
            )

    def factorise(self, matrix: Balanced) -> tuple[Array, Solve]:
        own, dual_regularisation = halves(matrix.diagonal, matrix.jacobian.shape[1])
        eps = float(jnp.finfo(own.dtype).eps)
        roots = lax.rsqrt(eps**LEAST_DUAL_REGULARISATION - dual_regularisation)
        normals = matrix.jacobian.entries.T * roots
        curvature = matrix.hessian.entries + jnp.diag(own + ROUNDINGS * eps)
        basis, rows, total = (_in_span if self.in_span else _in_whole)(curvature, normals)
        factor = factorise(total)
        return factor.positive, refining(matrix, _Eliminated(factor, basis, rows, roots))


class _Basis(NamedTuple):
    """The change of basis `L`. With a `span`, it acts only within those orthonormal columns."""

    lower: Array
    span: Array | None = None

    def solve(self, target: Array, trans: int = 0) -> Array:
        """`L⁻¹ target`, or `L⁻ᵀ target` if `trans` is 1."""
        solve = partial(solve_triangular, self.lower, lower=True, trans=trans)
        if self.span is None:
            return solve(target)
        within = target @ self.span
        return target + self.span @ (solve(within) - within)


def _in_whole(curvature: Array, normals: Array) -> tuple[_Basis, Array, Array]:
    """Return `L`, `L⁻¹Bᵀ` and `L⁻¹(W + BᵀB)L⁻ᵀ`, from `W` and the `normals` `Bᵀ`."""
    gram = normals @ normals.T
    raised = gram + jnp.diag(1 + ROUNDINGS * jnp.finfo(gram.dtype).eps * jnp.diagonal(gram))
    basis = _Basis(lax.linalg.cholesky(raised, symmetrize_input=False))
    rows = basis.solve(normals)
    return basis, rows, basis.solve(basis.solve(curvature).T) + rows @ rows.T


def _in_span(curvature: Array, normals: Array) -> tuple[_Basis, Array, Array]:
    """`_in_whole` within the span of the constraints' gradients, as a change of low rank to `W`."""
    span, upper = jnp.linalg.qr(normals)
    images = span.T @ curvature
    basis, rows, corner = _in_whole(block := images @ span, upper)
    across = images - block @ span.T
    change = span @ (basis.solve(across) - across + (corner - block) @ span.T / 2)
    return basis._replace(span=span), span @ rows, curvature + change + change.T


class _Eliminated(NamedTuple):
    """Solves with `K`, from the Cholesky factor of `L⁻¹(W + BᵀB)L⁻ᵀ`."""

    factor: Factor
    basis: _Basis
    rows: Array
    """`L⁻¹Bᵀ`."""
    roots: Array
    """The diagonal of `√D⁻¹`."""

    def solve(self, target: Array) -> Array:
        factor, basis, rows, roots = self
        top, bottom = halves(target, len(rows))
        inner = factor.solve(basis.solve(top) + rows @ (roots * bottom))
        multipliers = roots * (inner @ rows - roots * bottom)
        return jnp.concatenate([basis.solve(inner, trans=1), multipliers])
