"""What the dense and the sparse KKT solvers share: a system that needs no search for its pivots.

The slacks are eliminated, and what is left is balanced so that its entries are at most about 1:

    K = [W  Aᵀ]
        [A  −D]

Each solver moves its pivots a little way from zero, so that any order of elimination will do
(Vanderbei 1995), even if constraints are dependent. Iterative refinement takes that change out of
the answer again.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtr._constrained.kkt.interface import BarrierHessian, Jacobian, KKTFactor, KKTSolver, System
from jaxtr._linalg.refinement import refined
from jaxtr._linalg.vectors import after, halves
from jaxtr._xla.control import optimisation_barrier, while_loop
from jaxtr._xla.reductions import largest, total

Solve = Callable[[Array, bool], Array]
"""`(target, refine) ↦ K⁻¹ target`, with iterative refinement if `refine`."""


class Balanced(NamedTuple):
    """The balanced matrix `K`. Its diagonal is `diagonal` plus that of `hessian`."""

    hessian: Any
    jacobian: Any
    """`hessian` and `jacobian` are of the KKT solver's own matrix types."""
    diagonal: Array

    def times(self, vector: Array) -> Array:
        """`K vector`."""
        move, weights = halves(vector, self.jacobian.shape[1])
        top = self.hessian.times(move) + self.jacobian.rmatvec(weights)
        return jnp.concatenate([top, self.jacobian.times(move)]) + self.diagonal * vector


def refining(matrix: Balanced, factor: Any) -> Solve:
    """The `Solve` of `matrix`, given a pytree that can `solve` with a nearby matrix."""
    return lambda target, refine: (
        _refined_solve(matrix, factor, target) if refine else factor.solve(target)
    )


@jax.jit
def _refined_solve(matrix: Balanced, factor: Any, target: Array) -> Array:
    return refined(factor.solve, matrix.times, target)


class _Projector(NamedTuple):
    jacobian: Jacobian
    factor: KKTFactor

    def cancel(self, residual: Array) -> Array:
        return self.factor.step(jnp.zeros_like(self.jacobian.scale), -residual)[0]

    def multipliers(self, grad: Array) -> Array:
        return self.factor.step(-grad, jnp.zeros_like(self.jacobian.rows))[1]

    def tangent(self, vector: Array) -> Array:
        return self.factor.solve(vector)


@dataclass(frozen=True)
class Regularised(KKTSolver):
    """A KKT solver that has only to factorise a `Balanced` matrix."""

    def factorise(self, matrix: Balanced) -> tuple[Array, Solve]:
        """Return whether `K` has just one negative eigenvalue for each constraint, and a solve."""
        raise NotImplementedError

    def projector(self, jacobian: Jacobian, softness: Array | float = 0.0) -> _Projector:
        zeros = jnp.zeros_like(jacobian.scale[: jacobian.size])
        identity = BarrierHessian(
            self.diagonal_matrix(zeros), zeros, jnp.ones_like(jacobian.scale), zeros
        )
        return _Projector(jacobian, self._factor(jacobian, identity, zeros, zeros[0] + softness))

    def estimates(
        self, jacobian: Jacobian, residual: Array, grad: Array, ridge: Array
    ) -> tuple[Array, Array]:
        # The loops are there so that the factorisation and the solve are compiled once. The first
        # pass is not regularised, and gives the step. A second, if needed, gives the multipliers.
        # In each, `share` 0 solves for the step and `share` 1 for the multipliers.
        def estimate(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            count, newton, _ = carry
            step = self.projector(jacobian, jnp.where(count > 0, ridge, 0)).factor.step
            vectors, multipliers = lax.map(
                lambda share: step(-share * grad, (share - 1) * residual),
                jnp.arange(2, dtype=grad.dtype),
            )
            return count + 1, jnp.where(count > 0, newton, vectors[0]), multipliers[1]

        passes = jnp.where(largest(ridge) > 0, 2, 1)
        start = jnp.int32(0), jnp.zeros_like(grad), jnp.zeros_like(residual)
        return while_loop(lambda carry: carry[0] < passes, estimate, start)[1:]

    def system(self, jacobian: Jacobian, hessian: BarrierHessian, softness: Array) -> System:
        sizes, weights, typical = hessian.matrix.sizes, hessian.weights, hessian.typical
        sums = weights * sizes.times(weights)
        # A variable with no curvature of its own is balanced as if it had the usual amount.
        usual = (total(jnp.sqrt(typical * sizes.times(typical))) / weights.size) ** 2
        share = jnp.where(typical > 0, weights / typical, 0)
        row_sums = sums + jnp.where(usual > 0, usual, 1) * share**2

        def shifted(shift: Array) -> KKTFactor:
            whole = hessian._replace(diagonal=hessian.diagonal + shift)
            return self._factor(jacobian, whole, row_sums, softness)

        size = largest(sums) + largest(hessian.diagonal)
        # Soft constraints add `AᵀA / softness` to the curvature.
        scale, slacks = halves(jacobian.scale, weights.size)
        lengths = jacobian.rows**2 * jacobian.matrix.squares.times(scale**2)
        size += jnp.where(softness > 0, (total(lengths) + largest(slacks**2)) / softness, 0)
        return System(shifted, size, jnp.zeros_like(size))

    def _factor(
        self, jacobian: Jacobian, hessian: BarrierHessian, row_sums: Array, softness: Array
    ) -> KKTFactor:
        """Eliminate the slacks, balance the system and factorise it.

        Each variable is scaled by its curvature, `row_sums` plus the diagonal, and each constraint
        by the length of its row.
        """
        size, equalities = jacobian.size, jacobian.equalities
        scale, slacks = halves(jacobian.scale, size)
        diagonal, slack_diagonal = halves(hessian.diagonal, size)
        dual_regularisation = softness + jnp.pad(slacks**2 / slack_diagonal, (equalities, 0))
        columns = jnp.where(scale > 0, _inverse_root(row_sums + diagonal), 0)
        scaled = jacobian.matrix.scaled(jacobian.rows, scale * columns)
        lengths = scaled.squares.times(jnp.ones_like(columns))
        columns, rows = optimisation_barrier(
            (columns, _inverse_root(lengths + dual_regularisation))
        )
        # An empty row or column gets a pivot of its own.
        own = (
            jnp.where(columns > 0, diagonal * columns**2, 1),
            -dual_regularisation * rows**2 - (rows == 0),
        )
        positive, solve = self.factorise(
            Balanced(
                hessian.matrix.scaled(hessian.weights * columns, hessian.weights * columns),
                scaled.scaled(rows, jnp.ones_like(columns)),
                jnp.concatenate(own),
            )
        )

        def step(top: Array, bottom: Array, refine: bool = True) -> tuple[Array, Array]:
            top, slack_top = halves(top, size)
            relaxed = bottom + jnp.pad(slacks * slack_top / slack_diagonal, (equalities, 0))
            solution = solve(jnp.concatenate([columns * top, rows * relaxed]), refine)
            vector, multipliers = columns * solution[:size], -rows * after(solution, size)
            # A slack's step follows from its constraint's row or from its own stationarity. The one
            # that cancels less is used.
            rest = scaled.times(solution[:size]) + softness * multipliers - bottom
            by_row = after(rest, equalities) / slacks
            by_stationarity = (slack_top - slacks * after(multipliers, equalities)) / slack_diagonal
            loose = after(dual_regularisation > lengths + 2 * softness, equalities)
            return jnp.concatenate([vector, jnp.where(loose, by_row, by_stationarity)]), multipliers

        def tangential(refine: bool, top: Array) -> Array:
            return step(top, jnp.zeros_like(rows), refine)[0]

        return KKTFactor(positive, partial(tangential, True), partial(tangential, False), step)


def _inverse_root(sizes: Array) -> Array:
    return jnp.where(sizes > 0, lax.rsqrt(sizes), 0)
