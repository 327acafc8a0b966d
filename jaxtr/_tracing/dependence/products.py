"""The rules for products with a matrix or a sliding window."""

import math
from typing import Any

import numpy as np

from jaxtr._tracing.dependence.context import ArrayInfo, Context, Rule, dependent, shape_of
from jaxtr._tracing.dependence.rows import Budget, Rows


def _contracted(context: Context, equation: Any, inputs: list[ArrayInfo]) -> list[ArrayInfo]:
    summed, batch = equation.params["dimension_numbers"]
    shapes, count = [atom.aval.shape for atom in equation.invars], len(batch[0])
    free = [
        [axis for axis in range(len(shapes[side])) if axis not in (*summed[side], *batch[side])]
        for side in (0, 1)
    ]
    orders = [(*batch[side], *free[side], *summed[side]) for side in (0, 1)]
    terms = []
    for side, rows in enumerate(inputs):
        if not isinstance(rows, Rows):
            continue
        rows, kept = rows.at(rows.ids.transpose(orders[side])), count + len(free[side])
        theirs = [shapes[1 - side][axis] for axis in free[1 - side]]
        mask = context.consulted.nonzeros(inputs[1 - side], math.prod(shapes[1 - side]))
        if mask is None:
            term = context.budget.union_along(rows, range(kept, rows.ids.ndim))
            term = term.at(term.ids.reshape(*rows.ids.shape[:kept], *[1] * len(theirs), -1)[..., 0])
        else:
            term = _sparse_product(
                context.budget, rows, mask.transpose(orders[1 - side]), count, kept
            )
        if side == 1:
            own = range(count, kept)
            term = term.at(np.moveaxis(term.ids, own, range(-len(own), 0)))
        terms.append(term)
    return [context.budget.checked(context.budget.union(terms, shape_of(equation)))]


def _sparse_product(budget: Budget, rows: Rows, mask: np.ndarray, count: int, kept: int) -> Rows:
    """The dependence of a product with a matrix whose nonzeros are `mask`.

    Both operands have `count` batch axes, then their free axes, then the summed ones. Those of
    `rows` begin at axis `kept`.
    """
    shape, summed = rows.ids.shape, rows.ids.ndim - kept
    theirs = mask.shape[count : mask.ndim - summed]
    batch, own, other, depth = map(
        math.prod, (shape[:count], shape[count:kept], theirs, shape[kept:])
    )
    member, column, link = np.nonzero(mask.reshape(batch, other, depth))
    budget.spend(member.size * own)
    picked = rows.ids.reshape(batch, own, depth)[member, :, link]
    places = (member[:, None] * own + np.arange(own)) * other + column[:, None]
    return budget.scatter_union(rows.at(picked), places, shape[:kept] + theirs)


def _by_sparse_matrix(
    context: Context, equation: Any, inputs: list[ArrayInfo]
) -> list[ArrayInfo] | None:
    """A product with a `BCOO` or a `BCSR` matrix, on the left."""
    (entries, *index, rows), shape = inputs, equation.params["lhs_spinfo"].shape
    (own, theirs), batch = equation.params["dimension_numbers"]
    is_plain = len(shape) == 2 and len(own) == equation.invars[0].aval.ndim == 1 and not batch[0]
    if not (is_plain and isinstance(rows, Rows)) or isinstance(entries, Rows):
        return None
    if (indices := context.indices(index)) is None:
        return None
    if len(indices) == 2:
        columns, pointers = indices
        numbers = np.searchsorted(pointers, np.arange(len(columns)), side="right") - 1
        indices = [np.stack([numbers, columns], axis=1)]
    pairs = indices[0][np.all(indices[0] < shape, axis=1)] % shape
    picked = np.moveaxis(rows.ids, theirs[0], 0)[pairs[:, own[0]]].reshape(len(pairs), -1)
    places = pairs[:, 1 - own[0], None] * picked.shape[1] + np.arange(picked.shape[1])
    return [context.budget.scatter_union(rows.at(picked), places, shape_of(equation))]


def _windowed(budget: Budget, rows: Rows, axis: int, length: int, window: tuple) -> Rows:
    """The union over a sliding window along one axis, whose length in the output is `length`."""
    size, stride, (low, _), spacing, dilation = window
    budget.spend(rows.ids.size // max(rows.ids.shape[axis], 1) * length * size)
    reached = stride * np.arange(length)[:, None] + dilation * np.arange(size) - low
    index, between = np.divmod(reached, spacing)
    inside = (between == 0) & (index >= 0) & (index < rows.ids.shape[axis])
    ids = np.where(inside, np.moveaxis(rows.ids, axis, -1)[..., inside * index], 0)
    union = budget.union_along(rows.at(ids), [ids.ndim - 1])
    return union.at(np.moveaxis(union.ids[..., 0], -1, axis))


def _pooled(context: Context, equation: Any, inputs: list[ArrayInfo]) -> list[ArrayInfo]:
    names = "window_dimensions", "window_strides", "padding", "base_dilation", "window_dilation"
    rows = dependent(inputs)[0]
    for axis, window in enumerate(zip(*(equation.params[name] for name in names), strict=True)):
        rows = _windowed(context.budget, rows, axis, shape_of(equation)[axis], window)
    return [rows]


def _convolved(context: Context, equation: Any, inputs: list[ArrayInfo]) -> list[ArrayInfo] | None:
    (rows, kernel), params, shape = inputs, equation.params, shape_of(equation)
    if not isinstance(rows, Rows) or isinstance(kernel, Rows) or params["batch_group_count"] > 1:
        return None
    image, taps, output = params["dimension_numbers"]
    groups, ids = params["feature_group_count"], rows.ids.transpose(image)
    rows = context.budget.union_along(
        rows.at(ids.reshape(len(ids), groups, -1, *ids.shape[2:])), [2]
    )
    rows, sizes = rows.at(rows.ids[:, :, 0]), [equation.invars[1].aval.shape[a] for a in taps[2:]]
    names = "window_strides", "padding", "lhs_dilation", "rhs_dilation"
    for axis, window in enumerate(zip(sizes, *(params[name] for name in names), strict=True), 2):
        rows = _windowed(context.budget, rows, axis, shape[output[axis]], window)
    features = np.repeat(rows.ids, shape[output[1]] // groups, axis=1)
    return [rows.at(features.transpose(np.argsort(output)))]


RULES: dict[str, Rule] = {
    "bcoo_dot_general": _by_sparse_matrix,
    "bcsr_dot_general": _by_sparse_matrix,
    "conv_general_dilated": _convolved,
    "dot_general": _contracted,
    "reduce_window_sum": _pooled,
}
