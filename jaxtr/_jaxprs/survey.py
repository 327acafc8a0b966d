"""What a traced program is made of, and what it costs."""

import math
from collections.abc import Iterator
from typing import Any

from jax.extend import core

# A multiply-add inside a matrix product costs about this fraction of computing an array entry.
PRODUCT_COST = 1 / 8


def equations(jaxpr: Any, repeats: int = 1) -> Iterator[tuple[Any, int]]:
    """Every equation, nested ones included, with how many times it runs."""
    for equation in jaxpr.eqns:
        yield equation, repeats
        for inner in core.jaxprs_in_params(equation.params):
            yield from equations(inner, repeats * equation.params.get("length", 1))


def _cost(equation: Any) -> float:
    if equation.primitive.name in ("broadcast_in_dim", "reshape", "squeeze", "jit"):
        return 0
    entries = sum(math.prod(getattr(output.aval, "shape", ())) for output in equation.outvars)
    if equation.primitive.name == "dot_general":
        (contracted, _), _ = equation.params["dimension_numbers"]
        depth = math.prod(equation.invars[0].aval.shape[axis] for axis in contracted)
        return entries * depth * PRODUCT_COST
    return entries
