"""Calling NumPy from a compiled program."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from jaxtr._linalg.control import vary, varying_axes

NO_TICKET: Any = np.zeros(4, np.uint32)


def on_host(function: Callable, like: Sequence[Any], *inputs: Array) -> list[Array]:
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
