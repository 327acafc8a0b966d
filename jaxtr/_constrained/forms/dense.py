"""The dense form, on the device's own library routines.

With the multipliers eliminated, `W + AᵀD⁻¹A` is left, which is positive definite just when the
inertia is right. Its order is that of `x`, however many constraints there are.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtr._constrained.forms.regularised import Balanced, Regularised, Solve, refining
from jaxtr._linalg.factor import Factor, factorise
from jaxtr._linalg.matrices import Matrix
from jaxtr._linalg.vectors import halves
from jaxtr._records.problem import Problem

# The most for a Jacobian and a Hessian together. A step holds several copies of each.
MAX_BYTES = 2**29


@dataclass(frozen=True)
class Condensed(Regularised):
    """It runs wherever JAX does."""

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
        rows = matrix.jacobian.entries
        own, give = halves(matrix.diagonal, rows.shape[1])
        push = float(jnp.finfo(rows.dtype).eps) ** 0.5
        springs = 1 / (push - give)
        condensed = matrix.hessian.entries + jnp.diag(own + push) + (springs * rows.T) @ rows
        factor = factorise(condensed)
        return factor.positive, refining(matrix, _Eliminated(factor, matrix.jacobian, springs))


class _Eliminated(NamedTuple):
    factor: Factor
    jacobian: Matrix
    springs: Array

    def solve(self, target: Array) -> Array:
        factor, jacobian, springs = self
        top, bottom = halves(target, jacobian.shape[1])
        vector = factor.solve(top + jacobian.pulled(springs * bottom))
        return jnp.concatenate([vector, springs * (jacobian.times(vector) - bottom)])
