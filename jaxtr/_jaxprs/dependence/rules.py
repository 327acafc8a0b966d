"""How each linear operation passes dependence on. A rule that cannot tell returns `None`."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxtr._jaxprs import kinds
from jaxtr._jaxprs.dependence import moves
from jaxtr._jaxprs.dependence.known import Consulted, Known, at_once
from jaxtr._jaxprs.dependence.rows import Budget, Rows, on_one_table

Value = Rows | Known | None
"""`None` is an array that depends on no variable, and is known only when the program runs."""

TRACED_INDEX = (
    "an index is not known while tracing: it depends on x, or is an argument of jit or vmap, which "
    "the function should close over instead"
)


@dataclass
class Context:
    """What the rules share during one look at a program."""

    budget: Budget
    consulted: Consulted = field(default_factory=Consulted)
    doubts: list[str] = field(default_factory=list)
    """Why the pattern may be fuller than the program is."""


Rule = Callable[[Context, Any, list[Value]], Sequence[Value] | None]


def find(equation: Any) -> Rule | None:
    """The rule for an equation, some of whose operands depend on the variables."""
    name = equation.primitive.name
    if moves.count_moved(equation):
        return _moved
    if name.startswith("scatter"):
        return _scattered
    return _RULES.get(name, entrywise if name in kinds.ELEMENTWISE | kinds.COMPLEX else None)


def entrywise(context: Context, equation: Any, inputs: list[Value]) -> list[Value]:
    """Each entry depends on the same entry of each operand."""
    return [context.budget.united(_dependent(inputs), _shape(equation))]


def everything(context: Context, equation: Any, inputs: list[Value]) -> list[Value]:
    """Each entry depends on all that any operand does, which is never too thin."""
    budget = context.budget
    wholes = (budget.smeared(rows, range(rows.ids.ndim)) for rows in _dependent(inputs))
    whole = budget.united([rows.at(rows.ids.reshape(())) for rows in wholes], ())
    shapes = (getattr(output.aval, "shape", ()) for output in equation.outvars)
    return [budget.checked(whole.spread(shape)) for shape in shapes]


def _dependent(inputs: Sequence[Value]) -> list[Rows]:
    return [value for value in inputs if isinstance(value, Rows)]


def _shape(equation: Any) -> tuple[int, ...]:
    return equation.outvars[0].aval.shape


def _indices(context: Context, values: Sequence[Value]) -> list[np.ndarray] | None:
    if all(isinstance(value, Known) for value in values):
        return [context.consulted.read(value) for value in values if isinstance(value, Known)]
    context.doubts.append(TRACED_INDEX)
    return None


def _moved(context: Context, equation: Any, inputs: list[Value]) -> list[Value] | None:
    count, name = moves.count_moved(equation), equation.primitive.name
    if (indices := _indices(context, inputs[count:])) is None:
        if count > 1 or not isinstance(rows := inputs[0], Rows):
            return None
        # Once all entries along the indexed axes are alike, any index will do.
        shape = rows.ids.shape
        if name == "gather":
            axes = equation.params["dimension_numbers"].start_index_map
        else:
            axes = [axis for axis, size in enumerate(_shape(equation)) if size < shape[axis]]
        inputs = [context.budget.checked(context.budget.smeared(rows, axes).spread(shape))]
        indices = [np.zeros(atom.aval.shape, atom.aval.dtype) for atom in equation.invars[1:]]
    joined = on_one_table(_dependent(inputs[:count]))
    own = (rows.ids for rows in joined)
    ids = [
        next(own) if isinstance(value, Rows) else np.broadcast_to(np.int32(0), atom.aval.shape)
        for value, atom in zip(inputs[:count], equation.invars, strict=False)
    ]
    changes = {"fill_value": 0} if name == "gather" else {}
    outputs = at_once(partial(moves.evaluate, equation, **changes), *ids, *indices)
    return [joined[0].at(np.asarray(output)) for output in outputs]


def _scattered(context: Context, equation: Any, inputs: list[Value]) -> list[Value]:
    """An entry that is overwritten is taken to keep its dependence."""
    (operand, index, updates), shape, params = inputs, _shape(equation), equation.params
    if not isinstance(updates, Rows):
        return [operand]
    indices, atom = _indices(context, [index]), equation.invars[1].aval

    @jax.jit
    def destinations(indices: jax.Array) -> jax.Array:
        numbers = jnp.arange(1, math.prod(shape) + 1, dtype=jnp.int32).reshape(shape)
        # XLA drops what is out of bounds, whatever was promised.
        mode = "clip" if params["mode"] == lax.GatherScatterMode.CLIP else "drop"

        def scatter(updates: jax.Array) -> jax.Array:
            return lax.scatter_add(0 * numbers, indices, updates, dimensions, mode=mode)

        like = jax.ShapeDtypeStruct(updates.ids.shape, jnp.int32)
        return jax.linear_transpose(scatter, like)(numbers)[0] - 1

    dimensions = params["dimension_numbers"]
    places = at_once(destinations, indices[0] if indices else np.zeros(atom.shape, atom.dtype))
    sent = context.budget.collected(updates, np.asarray(places), shape)
    if indices is None:
        sent = context.budget.smeared(sent, dimensions.scatter_dims_to_operand_dims)
    return [context.budget.united(_dependent([operand, sent]), shape)]


def _mask(context: Context, rows: Rows, other: Value) -> np.ndarray | None:
    """Where an entrywise factor is not zero. That of data counts only if it is like a matrix.

    Weights and missing points differ from one call to the next, and gain the pattern little.
    """
    is_matrix = rows.ids.ndim > 1 and 32 * rows.ids.size >= rows.table.shape[1] ** 2
    is_fixed = isinstance(other, Known) and not other.sources
    return context.consulted.nonzeros(other, rows.ids.size) if is_matrix or is_fixed else None


def _multiplied(context: Context, equation: Any, inputs: list[Value]) -> list[Value]:
    rows, other = inputs if isinstance(inputs[0], Rows) else inputs[::-1]
    assert isinstance(rows, Rows)
    if (mask := _mask(context, rows, other)) is not None:
        inputs = [rows.at(np.where(mask, rows.ids, 0))]
    return entrywise(context, equation, inputs)


def _selected(context: Context, equation: Any, inputs: list[Value]) -> list[Value]:
    which, *cases = inputs
    if len(cases) == 2 and (mask := _mask(context, _dependent(inputs)[0], which)) is not None:
        pairs = zip(cases, (~mask, mask), strict=True)
        cases = [r.at(np.where(own, r.ids, 0)) for r, own in pairs if isinstance(r, Rows)]
    return entrywise(context, equation, cases if _dependent(cases) else inputs)


def _reduced(context: Context, equation: Any, inputs: list[Value]) -> list[Value]:
    rows = context.budget.smeared(_dependent(inputs)[0], axes := equation.params["axes"])
    return [rows.at(np.squeeze(rows.ids, tuple(axes)))]


def _along(axes: Callable[[dict, int], Sequence[int]], operand: int = 0) -> Rule:
    """The rule of an operation that mixes one operand along some axes, and along no others."""

    def rule(context: Context, equation: Any, inputs: list[Value]) -> list[Value] | None:
        if not isinstance(rows := inputs[operand], Rows) or len(_dependent(inputs)) > 1:
            return None
        mixed = context.budget.smeared(rows, axes(equation.params, rows.ids.ndim))
        return [context.budget.checked(mixed.spread(_shape(equation)))]

    return rule


def _contracted(context: Context, equation: Any, inputs: list[Value]) -> list[Value]:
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
        if (
            mask := context.consulted.nonzeros(inputs[1 - side], math.prod(shapes[1 - side]))
        ) is None:
            term = context.budget.smeared(rows, range(kept, rows.ids.ndim))
            term = term.at(term.ids.reshape(*rows.ids.shape[:kept], *[1] * len(theirs), -1)[..., 0])
        else:
            term = _through(context.budget, rows, mask.transpose(orders[1 - side]), count, kept)
        if side == 1:
            own = range(count, kept)
            term = term.at(np.moveaxis(term.ids, own, range(-len(own), 0)))
        terms.append(term)
    return [context.budget.checked(context.budget.united(terms, _shape(equation)))]


def _through(budget: Budget, rows: Rows, mask: np.ndarray, count: int, kept: int) -> Rows:
    """A product with a sparse matrix. Both have `count` batch axes, free ones and summed ones."""
    shape, summed = rows.ids.shape, rows.ids.ndim - kept
    theirs = mask.shape[count : mask.ndim - summed]
    batch, own, other, depth = map(
        math.prod, (shape[:count], shape[count:kept], theirs, shape[kept:])
    )
    member, column, link = np.nonzero(mask.reshape(batch, other, depth))
    budget.spend(member.size * own)
    picked = rows.ids.reshape(batch, own, depth)[member, :, link]
    places = (member[:, None] * own + np.arange(own)) * other + column[:, None]
    return budget.collected(rows.at(picked), places, shape[:kept] + theirs)


def _by_sparse_matrix(context: Context, equation: Any, inputs: list[Value]) -> list[Value] | None:
    """A product with a `BCOO` or a `BCSR` matrix, on the left."""
    (entries, *index, rows), shape = inputs, equation.params["lhs_spinfo"].shape
    (own, theirs), batch = equation.params["dimension_numbers"]
    is_plain = len(shape) == 2 and len(own) == equation.invars[0].aval.ndim == 1 and not batch[0]
    if not (is_plain and isinstance(rows, Rows)) or isinstance(entries, Rows):
        return None
    if (indices := _indices(context, index)) is None:
        return None
    if len(indices) == 2:
        columns, pointers = indices
        numbers = np.searchsorted(pointers, np.arange(len(columns)), side="right") - 1
        indices = [np.stack([numbers, columns], axis=1)]
    pairs = indices[0][np.all(indices[0] < shape, axis=1)]
    picked = np.moveaxis(rows.ids, theirs[0], 0)[pairs[:, own[0]]].reshape(len(pairs), -1)
    places = pairs[:, 1 - own[0], None] * picked.shape[1] + np.arange(picked.shape[1])
    return [context.budget.collected(rows.at(picked), places, _shape(equation))]


def _windowed(budget: Budget, rows: Rows, axis: int, length: int, window: tuple) -> Rows:
    """The union over a sliding window along one axis, which comes to have `length`."""
    size, stride, (low, _), spacing, dilation = window
    budget.spend(rows.ids.size // max(rows.ids.shape[axis], 1) * length * size)
    reached = stride * np.arange(length)[:, None] + dilation * np.arange(size) - low
    index, between = np.divmod(reached, spacing)
    inside = (between == 0) & (index >= 0) & (index < rows.ids.shape[axis])
    ids = np.where(inside, np.moveaxis(rows.ids, axis, -1)[..., inside * index], 0)
    union = budget.smeared(rows.at(ids), [ids.ndim - 1])
    return union.at(np.moveaxis(union.ids[..., 0], -1, axis))


def _pooled(context: Context, equation: Any, inputs: list[Value]) -> list[Value]:
    names = "window_dimensions", "window_strides", "padding", "base_dilation", "window_dilation"
    rows = _dependent(inputs)[0]
    for axis, window in enumerate(zip(*(equation.params[name] for name in names), strict=True)):
        rows = _windowed(context.budget, rows, axis, _shape(equation)[axis], window)
    return [rows]


def _convolved(context: Context, equation: Any, inputs: list[Value]) -> list[Value] | None:
    (rows, kernel), params, shape = inputs, equation.params, _shape(equation)
    if not isinstance(rows, Rows) or isinstance(kernel, Rows) or params["batch_group_count"] > 1:
        return None
    image, taps, output = params["dimension_numbers"]
    groups, ids = params["feature_group_count"], rows.ids.transpose(image)
    rows = context.budget.smeared(rows.at(ids.reshape(len(ids), groups, -1, *ids.shape[2:])), [2])
    rows, sizes = rows.at(rows.ids[:, :, 0]), [equation.invars[1].aval.shape[a] for a in taps[2:]]
    names = "window_strides", "padding", "lhs_dilation", "rhs_dilation"
    for axis, window in enumerate(zip(sizes, *(params[name] for name in names), strict=True), 2):
        rows = _windowed(context.budget, rows, axis, shape[output[axis]], window)
    features = np.repeat(rows.ids, shape[output[1]] // groups, axis=1)
    return [rows.at(features.transpose(np.argsort(output)))]


_RULES: dict[str, Rule] = {
    **dict.fromkeys(kinds.REDUCTIONS, _reduced),
    "bcoo_dot_general": _by_sparse_matrix,
    "bcsr_dot_general": _by_sparse_matrix,
    "conv_general_dilated": _convolved,
    "cumsum": _along(lambda params, rank: [params["axis"]]),
    "dot_general": _contracted,
    "fft": _along(lambda params, rank: range(rank - len(params["fft_lengths"]), rank)),
    "mul": _multiplied,
    "optimization_barrier": lambda context, equation, inputs: inputs,
    "reduce_window_sum": _pooled,
    "select_n": _selected,
    "triangular_solve": _along(lambda params, rank: [rank - 1 - params["left_side"]], operand=1),
}
