"""What a traced program asks of the host for a primal-dual matrix."""

import os
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtr._linalg.matrices import Bordered, Listed, picked
from jaxtr._linalg.vectors import finite_or_zero
from jaxtr._sparsity import pool
from jaxtr._sparsity.constrained.structure import KKTPattern
from jaxtr._sparsity.constrained.workspace import KKTWorkspace
from jaxtr._sparsity.host import NO_TICKET, on_host
from jaxtr._sparsity.structure import Derivatives


def hessian(structure: KKTPattern, derivatives: Derivatives, x: Array) -> Bordered:
    """The Lagrangian's Hessian, assembled from its products."""
    on_diagonal = structure.hessian.leading.indptr[1:] - 1
    below = np.flatnonzero(structure.is_below)

    def assemble(*derivatives: np.ndarray) -> tuple:
        entries, low_rank = structure.hessian.assembled(derivatives)
        rows, signs = np.zeros((structure.border, structure.shape[1])), np.ones(structure.border)
        if low_rank is not None:
            rows[: len(low_rank.rows)], signs[: len(low_rank.rows)] = low_rank
        return entries[on_diagonal], entries[below], rows, signs

    like = structure.diagonal_matrix(x)
    if structure.hessian.gathers is None and not structure.border:
        # Each entry is then one of the products, or zero, so the host is not needed. Assembling the
        # products' indices in place of their values shows which.
        products = jnp.pad(finite_or_zero(derivatives.terms.ravel()), (1, 0))
        places = structure.hessian.assembled([np.arange(1, products.size)])[0].astype(np.int32)
        own, entries = picked(products, places[on_diagonal]), picked(products, places[below])
        return like._replace(own=own, below=replace(like.below, entries=entries))
    shapes = like.own, like.below.entries, like.rows, like.signs
    own, entries, rows, signs = on_host(assemble, shapes, *derivatives)
    return Bordered(own, replace(like.below, entries=entries), rows, signs)


def factorise(
    structure: KKTPattern, hessian: Bordered, jacobian: Listed, diagonal: Array
) -> tuple[Array, Callable[[Array, bool], Array]]:
    """Factorise a scaled primal-dual matrix on the host.

    Return whether it has the inertia of a minimum, and the function `solve(target, refine)`.
    """

    def factorised(entries: np.ndarray) -> tuple:
        ticket = os.urandom(16)
        with pool.lent(KKTWorkspace, structure, [entries], ticket, NO_TICKET.tobytes()) as own:
            return np.frombuffer(ticket, np.uint32), own.positive

    def solved(refine: bool, ticket: np.ndarray, target: np.ndarray, *entries: np.ndarray) -> list:
        with pool.lent(KKTWorkspace, structure, entries, ticket.tobytes()) as own:
            return [own.solve(target, refine)]

    def solve(target: Array, refine: bool) -> Array:
        return on_host(partial(solved, refine), [target], ticket, target, known=[entries])[0]

    entries = structure.listed(hessian, jacobian, diagonal)
    ticket, positive = on_host(factorised, (NO_TICKET, np.array(False)), entries)
    return positive, solve
