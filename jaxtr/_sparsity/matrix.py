"""A matrix that lives on the host, as a traced program sees it."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtr._linalg.control import vary, varying_axes
from jaxtr._sparsity import pool
from jaxtr._sparsity.structure import Derivatives, Structure
from jaxtr._sparsity.workspace import Workspace

NO_TICKET: Any = np.zeros(4, np.uint32)


class Assembled(NamedTuple):
    """A matrix's arrays. The ticket is random, and no result depends on it."""

    derivatives: Derivatives
    ticket: Array
    diagonal: Array


def unassembled(structure: Structure, x: Array) -> Assembled:
    """The arrays before the first matrix."""
    gathers = (0,) if structure.gathers is None else structure.gathers.shape
    shapes = structure.terms.shape, gathers, (structure.rank, x.size)
    derivatives = Derivatives(*(jnp.zeros(shape, x.dtype) for shape in shapes))
    return Assembled(derivatives, jnp.asarray(NO_TICKET), jnp.zeros_like(x))


def assembled(structure: Structure, function: Callable, x: Array, old: Array) -> Assembled:
    """The curvature at `x`, which takes over the workspace of the ticket `old`."""

    def assemble(old: np.ndarray, *derivatives: np.ndarray) -> tuple:
        with pool.lent(structure, derivatives, ticket := os.urandom(16), old.tobytes()) as own:
            return np.frombuffer(ticket, np.uint32), own.diagonal

    derivatives = structure.derivatives(function, x)
    return Assembled(derivatives, *_on_host(assemble, (old, x), old, *derivatives))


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
        structure, count = self.structure, len(inputs)  # The callback must not keep a tracer.

        def answer(ticket: np.ndarray, *arrays: np.ndarray) -> Any:
            with pool.lent(structure, arrays[count:], ticket.tobytes()) as own:
                return method(own, *arrays[:count])

        return _on_host(answer, like, self.arrays.ticket, *inputs, *self.arrays.derivatives)


def _on_host(function: Callable, like: Sequence[Array], *inputs: Array) -> list[Array]:
    """`function(*inputs)` in NumPy, with results of the types of `like`. If it fails, NaN."""
    # This takes 10 µs where `pure_callback` takes 400, but needs the arrays in the host's memory.
    from jax.experimental.buffer_callback import buffer_callback

    shapes = [jax.ShapeDtypeStruct(array.shape, array.dtype) for array in like]

    def fill(_: Any, outputs: Sequence, *inputs: Any) -> None:
        with np.errstate(all="ignore"):
            try:
                answers = function(*map(np.asarray, inputs))
            except (MemoryError, np.linalg.LinAlgError):
                answers = [np.nan if shape.dtype.kind == "f" else 0 for shape in shapes]
            for output, answer in zip(outputs, answers, strict=True):
                np.asarray(output)[...] = answer

    def copied(*inputs: Any) -> list[np.ndarray]:
        fill(None, outputs := [np.empty(shape.shape, shape.dtype) for shape in shapes], *inputs)
        return outputs

    outputs = lax.platform_dependent(
        *inputs,
        cpu=buffer_callback(fill, shapes, vmap_method="sequential"),
        default=partial(jax.pure_callback, copied, shapes, vmap_method="sequential"),
    )
    return vary(outputs, varying_axes(inputs))
