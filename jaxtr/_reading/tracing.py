"""The caller's functions, traced once, with everything they close over made explicit.

Derivative and batching rules see only explicit operands. Tracing turns `args` and captured values
alike into those.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
from jax import Array

from jaxtr._jaxprs.survey import _cost, equations
from jaxtr._reading.meshes import admit, typed_as
from jaxtr._reading.staging import Split, split


@dataclass(frozen=True, eq=False)
class Traced:
    """A function of flat vectors, and of the `captured` values that `trace` returned with it."""

    jaxpr: Any
    output: Split
    """The shapes of the output."""
    shardings: list[Any]
    """For each captured value, the explicit sharding to give back to it, if any."""

    def __call__(self, captured: list[Array], *vectors: Array) -> Any:
        captured = list(map(typed_as, captured, self.shardings))
        arrays = jax.core.eval_jaxpr(self.jaxpr, captured, *vectors)
        return Split(list(arrays), self.output.rest, self.output.structure).merge()

    @property
    def primitives(self) -> set[str]:
        """The names of the operations that it uses."""
        return {equation.primitive.name for equation, _ in equations(self.jaxpr)}

    @cached_property
    def operations(self) -> int:
        """How many operations it is written in."""
        return sum(1 for _ in equations(self.jaxpr))

    @cached_property
    def cost(self) -> float:
        """Roughly how many array entries one call computes."""
        return sum(repeats * _cost(equation) for equation, repeats in equations(self.jaxpr))


def trace(name: str, function: Callable, *vectors: Array) -> tuple[Traced, list[Array]]:
    """Trace `function(*vectors)`; return it, and the values that it captured."""
    try:
        closed, output = jax.make_jaxpr(lambda *v: split(function(*v)), return_shape=True)(*vectors)
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise NotTraceableError(
            f"{name} could not be traced by JAX. Write it with jax.numpy rather than NumPy or "
            "math, and with jnp.where or lax.cond rather than a Python `if` on its inputs. For a "
            "NumPy objective, use scipy.optimize.minimize(..., method=jaxtr.as_scipy())."
        ) from error
    admitted = [admit(value) for value in closed.consts]
    traced = Traced(closed.jaxpr, output, [sharding for _, sharding in admitted])
    return traced, [value for value, _ in admitted]


class NotTraceableError(TypeError):
    """A function needs concrete values where JAX gives it tracers."""
