"""NumPy versions of the primitives that only move data, which need no compilation."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np


def moved(equation: Any, arrays: Sequence[np.ndarray]) -> list[np.ndarray]:
    """The outputs of an equation whose primitive is `IN_NUMPY`, with `arrays` as its operands."""
    outputs = IN_NUMPY[equation.primitive.name](equation.params, *arrays)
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


IN_NUMPY: dict[str, Callable[..., Any]] = {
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
