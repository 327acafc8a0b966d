"""The Jacobian of a sparse square system, and its LU factors, on the host in float64."""

import os
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from jaxtr._sparsity import pool
from jaxtr._sparsity.host import on_host
from jaxtr._sparsity.matrix import unassembled
from jaxtr._sparsity.structure import Derivatives, Structure


class HeldFactor(NamedTuple):
    """A Jacobian's arrays, and the ticket with which the host finds its factors."""

    derivatives: Derivatives
    ticket: Array


class _Factors:
    """SuperLU's factors of a Jacobian. Each long sum is an extra unknown, to avoid fill."""

    def __init__(self, structure: Structure) -> None:
        self.structure = structure

    def assemble(self, derivatives: Sequence[np.ndarray], begins: bool) -> None:
        from scipy.sparse.linalg import splu  # It is slow to import.

        structure, formula = self.structure, self.structure.jacobian
        assert formula is not None
        pattern = formula.pattern
        parts = formula.entries(derivatives), pattern.indices, pattern.indptr
        matrix = sparse.csr_array(parts, pattern.shape)
        self._sums = pattern.shape[1] - structure.size
        if structure.rank:
            rows = np.append(structure.size + np.arange(self._sums), structure.full_residuals)
            full = sparse.coo_array(np.hstack([derivatives[2], -np.eye(len(rows), self._sums)]))
            matrix.resize(shape := (pattern.shape[1],) * 2)
            matrix += sparse.coo_array((full.data, (rows[full.row], full.col)), shape)
        try:
            self._factors = splu(matrix.tocsc())
        except RuntimeError:  # It is singular.
            self._factors = None

    def solve(self, target: np.ndarray, transposed: bool) -> np.ndarray | float:
        if self._factors is None:
            return np.nan
        whole = np.append(target, np.zeros(self._sums))
        return self._factors.solve(whole, "T" if transposed else "N")[: len(target)]


def blank(structure: Structure, x: Array) -> HeldFactor:
    """Zeros with the shapes of a `HeldFactor`, for the state before the first Jacobian."""
    return HeldFactor(*unassembled(structure, x)[:2])


def factorised(structure: Structure, residuals: Callable, x: Array, old: Array) -> HeldFactor:
    """The Jacobian at `x`, whose factors take the place of those with the ticket `old`."""

    def factorise(old: np.ndarray, *derivatives: np.ndarray) -> list[np.ndarray]:
        with pool.lent(_Factors, structure, derivatives, ticket := os.urandom(16), old.tobytes()):
            return [np.frombuffer(ticket, np.uint32)]

    derivatives = structure.derivatives(residuals, x)
    return HeldFactor(derivatives, *on_host(factorise, [old], jnp.asarray(old), *derivatives))


def solve(structure: Structure, held: HeldFactor, target: Array, transposed: bool) -> Array:
    """`J⁻¹ target`, or `J⁻ᵀ target`."""

    def answer(ticket: np.ndarray, target: np.ndarray, *derivatives: np.ndarray) -> list:
        with pool.lent(_Factors, structure, derivatives, ticket.tobytes()) as factors:
            return [factors.solve(target, transposed)]

    return on_host(answer, [target], held.ticket, target, known=held.derivatives)[0]
