"""Telling which equations only move data, and evaluating equations on concrete arrays.

An equation that moves data needs no rule of its own: it is applied to the `ids` of its operands.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxtr._tracing import bodies
from jaxtr._tracing.movement import IN_NUMPY, moved

# For each primitive that moves data by indices, how many of its operands come before the indices.
INDEXED = {"gather": 1, "dynamic_slice": 1, "dynamic_update_slice": 2}
_EXACT = frozenset(
    """abs ceil clamp convert_element_type floor iota max min neg reduce_max reduce_min round
    select_n sign sort stop_gradient""".split()  # noqa: SIM905
)


def count_moved(equation: Any) -> int:
    """How many of its operands an equation moves; none if it computes."""
    name = equation.primitive.name
    return INDEXED.get(name, len(equation.invars) if name in IN_NUMPY or name == "tile" else 0)


def rounds(equation: Any) -> bool:
    """Whether an equation does floating-point arithmetic that may round."""
    floats = any(getattr(output.aval.dtype, "kind", "") == "f" for output in equation.outvars)
    return floats and not count_moved(equation) and equation.primitive.name not in _EXACT


def evaluate(equation: Any, *arrays: Any, **changes: Any) -> list:
    """Run an equation, in NumPy if it can, since JAX would have to compile it."""
    name = equation.primitive.name
    dtypes = [atom.aval.dtype for atom in (*equation.invars, *equation.outvars)]
    if name in _INDEX_ARITHMETIC and all(
        getattr(dtype, "kind", "") in ("b", "i") for dtype in dtypes
    ):
        with np.errstate(over="ignore"):
            return [np.asarray(_INDEX_ARITHMETIC[name](*map(np.asarray, arrays)), dtypes[-1])]
    if name not in IN_NUMPY or not all(isinstance(dtype, np.dtype) for dtype in dtypes):
        return list(bodies.bind(equation, *arrays, **changes))
    return moved(equation, list(map(np.asarray, arrays)))


_INDEX_ARITHMETIC: dict[str, Callable[..., Any]] = {
    **{
        name: getattr(operator, name)
        for name in ("add", "sub", "mul", "eq", "ne", "lt", "le", "gt", "ge")
    },
    "and": operator.and_,
    "convert_element_type": lambda array: array,
    "select_n": lambda which, *cases: np.select(
        [which == case for case in range(len(cases))], cases, cases[0]
    ),
}
