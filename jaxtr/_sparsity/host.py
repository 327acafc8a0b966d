"""Calling NumPy from a compiled program."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from jaxtr._xla.control import cond, vary, varying_axes
from jaxtr._xla.marks import ON_HOST

NO_TICKET: Any = np.zeros(4, np.uint32)


class Forgotten(Exception):
    """Raised on the host when a matrix is no longer cached, and its arrays were not sent."""


def on_host(
    function: Callable, like: Sequence[Any], *inputs: Array, known: Sequence[Array] = ()
) -> list[Array]:
    """`function(*inputs, *known)` in NumPy, with results of the types of `like`.

    If it runs out of memory or a decomposition fails, the floats are NaN and the others zero.
    `known` are arrays that the host has seen before, which an accelerator sends only if `function`
    raises `Forgotten`.
    """
    # This takes 10 µs where `pure_callback` takes 400, but needs the arrays in the host's memory.
    from jax.experimental.buffer_callback import buffer_callback

    shapes = [jax.ShapeDtypeStruct(array.shape, array.dtype) for array in like]
    count, flag = len(inputs), jax.ShapeDtypeStruct((), bool)

    def fill(_: Any, outputs: Sequence, *arrays: Any) -> None:
        with np.errstate(all="ignore"):
            try:
                answers = function(*map(np.asarray, arrays))
            except (MemoryError, np.linalg.LinAlgError):
                answers = [np.nan if shape.dtype.kind == "f" else 0 for shape in shapes]
            for output, answer in zip(outputs, answers, strict=True):
                np.asarray(output)[...] = answer

    def copied(*arrays: Any) -> tuple[list[np.ndarray], np.bool]:
        outputs = [np.zeros(shape.shape, shape.dtype) for shape in shapes]
        try:
            fill(None, outputs, *arrays)
        except Forgotten:
            return outputs, np.True_
        return outputs, np.False_

    @jax.named_scope(ON_HOST)
    def from_accelerator(*arrays: Array) -> list[Array]:
        send = partial(jax.pure_callback, copied, (shapes, flag), vmap_method="sequential")
        outputs, forgotten = send(*arrays[:count])
        if len(arrays) == count:
            return outputs
        return cond(forgotten, lambda: send(*arrays)[0], lambda: outputs)

    in_place = buffer_callback(fill, shapes, vmap_method="sequential")
    outputs = lax.platform_dependent(*inputs, *known, cpu=in_place, default=from_accelerator)
    return vary(outputs, varying_axes((inputs, known)))
