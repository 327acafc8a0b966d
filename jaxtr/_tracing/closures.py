"""Functions of the driver's flat vector, with everything they close over made explicit.

Derivative and batching rules see only explicit operands. Tracing turns `args` and captured values
alike into those, and leaves out the ones that a function does not use.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import jax
from jax import Array

from jaxtr._inputs.leaves import Split, split
from jaxtr._inputs.meshes import admit, mesh_of, typed_as
from jaxtr._tracing import bodies, survey
from jaxtr._tracing.vectorising.groups import vectorised
from jaxtr._xla.control import varying_axes


@dataclass(frozen=True, eq=False)
class Traced:
    """A function of flat vectors, and of the `captured` values that `trace` returned with it."""

    body: Any
    """Its jaxpr."""
    output: Split
    """The shapes of the output."""
    shardings: list[Any]
    """For each captured value, the explicit sharding to give back to it, if any."""

    def __call__(self, captured: list[Array], *vectors: Array | None) -> Any:
        captured = list(map(typed_as, captured, self.shardings))
        return self.output.filled(self._evaluate(*captured, *jax.tree.leaves(vectors)))

    @cached_property
    def _evaluate(self) -> Callable[..., list[Array]]:
        """Under `jit`, so that JAX derives each derivative once for all the places that use it."""
        return jax.jit(partial(jax.core.eval_jaxpr, self.body, []))

    @cached_property
    def operations(self) -> int:
        """The number of equations in its jaxpr, nested ones included."""
        return survey.count(self.body)

    @cached_property
    def may_be_noisy(self) -> bool:
        """Whether its values may have noise far above that of their dtype."""
        return survey.may_be_noisy(self.body)

    @cached_property
    def takes_modulus(self) -> bool:
        """Whether it takes the absolute value of a complex number."""
        return survey.takes_modulus(self.body)

    @cached_property
    def has_relu(self) -> bool:
        """Whether it has the kinks of a ReLU network."""
        return survey.has_rectified_layer(self.body)


def trace(
    function: Callable, *vectors: Array | None, longest: float = math.inf
) -> tuple[Traced, list[Array]]:
    """Trace `function(*vectors)`; return it, and the values that it captured.

    If it has more than `longest` equations, its unrolled loops are vectorised.
    """
    closed, output = jax.make_jaxpr(lambda *v: split(function(*v)), return_shape=True)(*vectors)
    arrays, operations = jax.tree.leaves(vectors), survey.count(bodies.bare(closed))
    is_sharded = mesh_of([*arrays, *bodies.opened(closed)[1]]) or varying_axes(arrays)
    if (
        operations > longest
        and not is_sharded
        and (shorter := vectorised(closed, operations)) is not None
    ):
        closed = jax.make_jaxpr(shorter)(*arrays)
    admitted = [admit(value) for value in bodies.opened(closed)[1]]
    traced = Traced(bodies.without_constants(closed), output, [each for _, each in admitted])
    return traced, [value for value, _ in admitted]
