"""Which leading axes of `ydata` are a batch of curves, and the start for each of those curves."""

import contextlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtr._fitting.conversion import Shape
from jaxtr._fitting.model import CurveModel
from jaxtr._inputs.leaves import is_array, is_variable


def find_batch(model: CurveModel, x: Any, start: Any, y_shape: Shape) -> tuple[Shape, list[bool]]:
    """The shape of the batch axes of `ydata`, and which leaves of the start have them too."""
    each = _start_for_each_curve(model, x, start, y_shape)
    # A vector of parameters may happen to be as long as the batch, and so look like a start for
    # each curve. Where that is in doubt, a shared start is tried first.
    if each and (model.style == "sequence" or each[0] in ((1,), y_shape[len(each[0]) :])):
        return each
    try:
        curve = model.shape(x, start) or y_shape[-1:]
    except Exception:
        if each is None:
            raise
        return each
    if y_shape[len(y_shape) - len(curve) :] == curve:
        return y_shape[: len(y_shape) - len(curve)], [False] * len(jax.tree.leaves(start))
    if each is None:
        raise ValueError(
            f"The model gives shape {curve} for this xdata, but ydata has shape {y_shape}. They "
            "must have the same length, on the last axis of ydata if it holds many curves."
        )
    return each


def _start_for_each_curve(
    model: CurveModel, x: Any, start: Any, y_shape: Shape
) -> tuple[Shape, list[bool]] | None:
    """What `find_batch` returns if the start has leading axes of `ydata`, or else `None`."""
    leaves, structure = jax.tree.flatten(start)
    for axes in range(1, len(y_shape)):
        batched = [is_variable(leaf) and leaf.shape[:axes] == y_shape[:axes] for leaf in leaves]
        pairs = zip(leaves, batched, strict=True)
        one = [one_member(leaf, axes) if has else leaf for leaf, has in pairs]
        with contextlib.suppress(Exception):
            member = jax.tree.unflatten(structure, one)
            if any(batched) and model.shape(x, member) in (y_shape[axes:], ()):
                return y_shape[:axes], batched
    return None


def one_member(leaf: Any, batch_axes: int) -> Any:
    """Zeros shaped like an array without its batch axes. Any other leaf is unchanged."""
    return np.zeros(leaf.shape[batch_axes:], leaf.dtype) if is_array(leaf) else leaf


def broadcast_start(start: Any, batched: list[bool], batch: Shape) -> Any:
    """The start, with the batch axes added to each array that lacks them."""

    def broadcast(leaf: Any, has_batch: bool) -> Any:
        if has_batch or not (batch and is_array(leaf)):
            return leaf
        return (np if isinstance(leaf, np.ndarray) else jnp).broadcast_to(leaf, batch + leaf.shape)

    leaves, structure = jax.tree.flatten(start)
    return jax.tree.unflatten(structure, map(broadcast, leaves, batched))
