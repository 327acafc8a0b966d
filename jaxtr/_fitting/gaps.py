"""Missing values in `xdata`: which of them the model reads, and what replaces those."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxtr._fitting.conversion import Shape, array_module
from jaxtr._fitting.joint import Joint
from jaxtr._inputs import tables
from jaxtr._inputs.arrays import is_dates
from jaxtr._inputs.leaves import is_traced, is_variable
from jaxtr._tracing.forms import form_of


def without_unread_gaps(x: Any, trace: Callable[[Any], Any], omit: bool) -> Any:
    """Drop each array or column that has gaps, if the model's `trace` is the same without it."""
    leaves, structure = jax.tree.flatten(x)

    def signature(leaves: list) -> tuple:
        form = form_of(trace(jax.tree.unflatten(structure, leaves)))
        pairs = zip(form.values, form.contents(), strict=True)
        return form.key, [mark for value, mark in pairs if not is_traced(value)]

    original = functools.cache(lambda: signature(jax.tree.leaves(x)))

    def drop(place: int, rest: Any) -> None:
        # The model may fail in any way without a column that it needs.
        with contextlib.suppress(Exception):
            if signature([*leaves[:place], rest, *leaves[place + 1 :]]) == original():
                leaves[place] = rest

    for place, leaf in enumerate(leaves):
        gaps = _gaps(leaf)
        if tables.is_table(leaf) and leaf.ndim == 2:
            for column in leaf.columns[gaps.any(axis=0)].unique():
                drop(place, leaves[place].drop(columns=column))
        elif leaf is not x and (omit if is_traced(gaps) else np.any(gaps)):
            drop(place, None)
    return jax.tree.unflatten(structure, leaves)


def without_gaps(x: Any, curve: Shape, joint: Joint | None = None) -> tuple[Any, Any]:
    """`x` with a complete point in the place of each that has a gap, and a mask of the complete."""
    if joint is not None:
        return _for_each_curve(x, joint)
    leaves, structure = jax.tree.flatten(x)
    own = [_gaps_of_points(leaf, curve) for leaf in leaves]
    xp = array_module(own)
    complete = xp.ones(curve, bool)
    for gaps in own:
        complete = complete if gaps is None else complete & ~gaps

    def filled(leaf: Any) -> Any:
        if tables.is_table(leaf):
            return leaf.iloc[np.where(complete, np.arange(len(leaf)), np.argmax(complete))]
        filler = leaf.reshape(*leaf.shape[: -len(curve)], -1)[..., xp.argmax(complete)]
        return xp.where(complete, leaf, xp.reshape(filler, np.shape(filler) + (1,) * len(curve)))

    pairs = zip(leaves, own, strict=True)
    leaves = [leaf if gaps is None else filled(leaf) for leaf, gaps in pairs]
    return jax.tree.unflatten(structure, leaves), complete


def _for_each_curve(x: Any, joint: Joint) -> tuple[Any, Any]:
    """`without_gaps` for a joint fit.

    Points belong to the curve with their key or, failing that, to every curve of their shape.
    """
    if (parts := joint.parts(x)) is not None:
        points, masks = zip(*map(without_gaps, parts, joint.shapes), strict=True)
        x = dict(zip(joint.keys, points, strict=True)) if joint.by_key else points
        return x, joint.concatenated(list(masks))
    by_shape = {}
    for shape in dict.fromkeys(joint.shapes):
        x, by_shape[shape] = without_gaps(x, shape)
    return x, joint.concatenated([by_shape[shape] for shape in joint.shapes])


def _gaps(leaf: Any) -> Any:
    """Which entries are missing; `False` for a leaf that can have none."""
    if tables.is_table(leaf):
        return leaf.isna().to_numpy()
    return array_module(leaf).isnan(leaf) if is_variable(leaf) or is_dates(leaf) else False


def _gaps_of_points(leaf: Any, curve: Shape) -> Any:
    """Which points of a curve are missing from a leaf; `None` if it is no array over them."""
    gaps = _gaps(leaf)
    gaps = gaps.T if tables.is_table(leaf) else gaps
    if gaps is False or not curve or gaps.shape[-len(curve) :] != curve:
        return None
    return gaps.reshape(-1, *curve).any(axis=0)
