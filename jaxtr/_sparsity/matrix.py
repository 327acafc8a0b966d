"""A matrix that lives on the host, as a traced program sees it."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtr._sparsity import pool
from jaxtr._sparsity.host import NO_TICKET, on_host
from jaxtr._sparsity.structure import Derivatives, Structure
from jaxtr._sparsity.workspace import Workspace


class Assembled(NamedTuple):
    """What a traced program carries of a matrix. The ticket is random; no result depends on it."""

    derivatives: Derivatives
    ticket: Array
    diagonal: Array


def unassembled(structure: Structure, x: Array) -> Assembled:
    """Zeros with the shapes of an `Assembled`, for the state before the first matrix."""
    gathers = (0,) if structure.gathers is None else structure.gathers.shape
    shapes = structure.terms.shape, gathers, (structure.rank, x.size)
    derivatives = Derivatives(*(jnp.zeros(shape, x.dtype) for shape in shapes))
    return Assembled(derivatives, jnp.asarray(NO_TICKET), jnp.zeros_like(x))


def assembled(structure: Structure, function: Callable, x: Array, old: Array) -> Assembled:
    """The curvature at `x`, which takes over the workspace of the ticket `old`."""

    def assemble(old: np.ndarray, *derivatives: np.ndarray) -> tuple:
        ticket = os.urandom(16)
        with pool.lent(Workspace, structure, derivatives, ticket, old.tobytes()) as own:
            return np.frombuffer(ticket, np.uint32), own.diagonal

    derivatives = structure.derivatives(function, x)
    return Assembled(derivatives, *on_host(assemble, (old, x), old, *derivatives))


@dataclass(frozen=True, eq=False)
class HostMatrix:
    """The methods of a `Workspace`, on traced arrays."""

    structure: Structure
    arrays: Assembled

    @property
    def semidefinite(self) -> bool:
        return self.structure.squares

    @property
    def diagonal(self) -> Array:
        return self.arrays.diagonal

    def product(self, weights: Array, vector: Array) -> Array:
        return self._ask(lambda own, *arrays: [own.product(*arrays)], [vector], weights, vector)[0]

    def norm(self, weights: Array) -> Array:
        return self._ask(lambda own, weights: [own.norm(weights)], [weights[0]], weights)[0]

    def solve(self, weights: Array, shift: Array, vector: Array) -> tuple[Array, Array]:
        def solve(own: Workspace, weights: np.ndarray, shift: Any, vector: np.ndarray) -> tuple:
            solution = own.solve(weights, float(shift), vector)
            return (np.nan, False) if solution is None else (solution, True)

        solution, positive = self._ask(solve, [vector, shift > 0], weights, shift, vector)
        return solution, positive

    def _ask(self, method: Callable, like: list[Array], *inputs: Array) -> list[Array]:
        """Call `method(workspace, *inputs)` on the host, with results of the types of `like`."""
        structure, count = self.structure, len(inputs)  # The callback must not keep a tracer.

        def answer(ticket: np.ndarray, *arrays: np.ndarray) -> Any:
            with pool.lent(Workspace, structure, arrays[count:], ticket.tobytes()) as own:
                return method(own, *arrays[:count])

        return on_host(answer, like, self.arrays.ticket, *inputs, known=self.arrays.derivatives)
