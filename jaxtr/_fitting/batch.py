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
    """The batch axes of `ydata`, and which leaves of the start have them too."""
    each = _start_for_each_curve(model, x, start, y_shape)
    # By chance of its length, a vector of parameters can pass for one value for each curve.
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
    """The same, if the model takes the start without some leading axes of `ydata`."""
    leaves, structure = jax.tree.flatten(start)
    for axes in range(1, len(y_shape)):
        has_batch_axes = [
            is_variable(leaf) and leaf.shape[:axes] == y_shape[:axes] for leaf in leaves
        ]
        pairs = zip(leaves, has_batch_axes, strict=True)
        one = [one_member(leaf, axes) if has else leaf for leaf, has in pairs]
        with contextlib.suppress(Exception):
            member = jax.tree.unflatten(structure, one)
            if any(has_batch_axes) and model.shape(x, member) in (y_shape[axes:], ()):
                return y_shape[:axes], has_batch_axes
    return None


def one_member(leaf: Any, batch_axes: int) -> Any:
    return np.zeros(leaf.shape[batch_axes:], leaf.dtype) if is_array(leaf) else leaf


def broadcast_start(start: Any, has_batch_axes: list[bool], batch: Shape) -> Any:
    def broadcast(leaf: Any, has_batch: bool) -> Any:
        if has_batch or not (batch and is_array(leaf)):
            return leaf
        return (np if isinstance(leaf, np.ndarray) else jnp).broadcast_to(leaf, batch + leaf.shape)

    leaves, structure = jax.tree.flatten(start)
    return jax.tree.unflatten(structure, map(broadcast, leaves, has_batch_axes))
