"""The operations that only move data. Run on the entries' numbers, each is its own rule."""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxtr._tracing import bodies

# For those that also take indices, how many operands come before them.
INDEXED = {"gather": 1, "dynamic_slice": 1, "dynamic_update_slice": 2}
_EXACT = frozenset(
    """abs ceil clamp convert_element_type floor iota max min neg reduce_max reduce_min round
    select_n sign sort stop_gradient""".split()  # noqa: SIM905
)


def count_moved(equation: Any) -> int:
    """How many of its operands an equation moves; none if it computes."""
    name = equation.primitive.name
    return INDEXED.get(name, len(equation.invars) if name in _IN_NUMPY or name == "tile" else 0)


def rounds(equation: Any) -> bool:
    """Whether it does floating-point arithmetic."""
    floats = any(getattr(output.aval.dtype, "kind", "") == "f" for output in equation.outvars)
    return floats and not count_moved(equation) and equation.primitive.name not in _EXACT


def evaluate(equation: Any, *arrays: Any, **changes: Any) -> list:
    """Run an equation, in NumPy if it can, since JAX would have to compile it."""
    name, params = equation.primitive.name, equation.params | changes
    dtypes = [atom.aval.dtype for atom in (*equation.invars, *equation.outvars)]
    if name in _INDEX_ARITHMETIC and all(
        getattr(dtype, "kind", "") in ("b", "i") for dtype in dtypes
    ):
        with np.errstate(over="ignore"):
            return [np.asarray(_INDEX_ARITHMETIC[name](*map(np.asarray, arrays)), dtypes[-1])]
    if name not in _IN_NUMPY or not all(isinstance(dtype, np.dtype) for dtype in dtypes):
        return list(bodies.bind(equation, *arrays, **changes))
    outputs = _IN_NUMPY[name](params, *map(np.asarray, arrays))
    return list(outputs) if equation.primitive.multiple_results else [outputs]


def _broadcast(params: dict, array: np.ndarray) -> np.ndarray:
    lengths = dict(zip(params["broadcast_dimensions"], array.shape, strict=True))
    ordered = array.transpose(np.argsort(params["broadcast_dimensions"]).tolist())
    shape = [lengths.get(axis, 1) for axis in range(len(params["shape"]))]
    return np.broadcast_to(ordered.reshape(shape), params["shape"])


def _reshape(params: dict, array: np.ndarray) -> np.ndarray:
    return array.transpose(params["dimensions"] or range(array.ndim)).reshape(params["new_sizes"])


def _slice(params: dict, array: np.ndarray) -> np.ndarray:
    strides = params["strides"] or [1] * array.ndim
    return array[tuple(map(slice, params["start_indices"], params["limit_indices"], strides))]


def _pad(params: dict, array: np.ndarray, filler: np.ndarray) -> np.ndarray:
    sizes, filled, kept = [], [], []
    for length, (low, high, gap) in zip(array.shape, params["padding_config"], strict=True):
        start, span = max(low, 0), max(length * (gap + 1) - gap, 0)
        sizes.append(start + span + max(high, 0))
        filled.append(slice(start, start + span, gap + 1))
        # Negative padding trims.
        kept.append(slice(start - low, start + span + high))
    padded = np.full(sizes, filler, array.dtype)
    padded[tuple(filled)] = array
    return padded[tuple(kept)]


def _split(params: dict, array: np.ndarray) -> list[np.ndarray]:
    return np.split(array, np.cumsum(params["sizes"])[:-1], params["axis"])


_IN_NUMPY: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda params, *arrays: np.concatenate(arrays, params["dimension"]),
    "copy": lambda params, array: array,
    "device_put": lambda params, *arrays: arrays,
    "name": lambda params, array: array,
    "pad": _pad,
    "pvary": lambda params, array: array,
    "reshape": _reshape,
    "rev": lambda params, array: np.flip(array, params["dimensions"]),
    "slice": _slice,
    "split": _split,
    "squeeze": lambda params, array: np.squeeze(array, params["dimensions"]),
    "stack": lambda params, *arrays: np.stack(arrays, params["axis"]),
    "transpose": lambda params, array: array.transpose(params["permutation"]),
    "unstack": lambda params, array: map(np.asarray, np.moveaxis(array, params["axis"], 0)),
}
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
