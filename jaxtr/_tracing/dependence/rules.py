"""How each linear operation passes dependence on. A rule that cannot tell returns `None`."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxtr._tracing import kinds
from jaxtr._tracing.dependence import moves, products
from jaxtr._tracing.dependence.context import ArrayInfo, Context, Rule, dependent, shape_of
from jaxtr._tracing.dependence.known import Known, eagerly
from jaxtr._tracing.dependence.rows import Rows, on_one_table


def find(equation: Any) -> Rule | None:
    """The rule for an equation, some of whose operands depend on the variables."""
    name = equation.primitive.name
    if moves.count_moved(equation):
        return _moved
    if name.startswith("scatter"):
        return _scattered
    return _RULES.get(name, entrywise if name in kinds.ELEMENTWISE | kinds.COMPLEX else None)


def entrywise(context: Context, equation: Any, inputs: list[ArrayInfo]) -> list[ArrayInfo]:
    """Each entry depends on the same entry of each operand."""
    return [context.budget.union(dependent(inputs), shape_of(equation))]


def all_to_all(context: Context, equation: Any, inputs: list[ArrayInfo]) -> list[ArrayInfo]:
    """The safe fallback: each entry depends on every variable that any operand depends on."""
    budget = context.budget
    wholes = (budget.union_along(rows, range(rows.ids.ndim)) for rows in dependent(inputs))
    whole = budget.union([rows.at(rows.ids.reshape(())) for rows in wholes], ())
    shapes = (getattr(output.aval, "shape", ()) for output in equation.outvars)
    return [budget.checked(whole.broadcast(shape)) for shape in shapes]


def _moved(context: Context, equation: Any, inputs: list[ArrayInfo]) -> list[ArrayInfo] | None:
    count, name = moves.count_moved(equation), equation.primitive.name
    if (indices := context.indices(inputs[count:])) is None:
        if count > 1 or not isinstance(rows := inputs[0], Rows):
            return None
        # The index is unknown. After a union along the indexed axes, any index gives the same
        # result.
        shape = rows.ids.shape
        if name == "gather":
            axes = equation.params["dimension_numbers"].start_index_map
        else:
            axes = [axis for axis, size in enumerate(shape_of(equation)) if size < shape[axis]]
        inputs = [context.budget.checked(context.budget.union_along(rows, axes).broadcast(shape))]
        indices = [np.zeros(atom.aval.shape, atom.aval.dtype) for atom in equation.invars[1:]]
    joined = on_one_table(dependent(inputs[:count]))
    own = (rows.ids for rows in joined)
    ids = [
        next(own) if isinstance(value, Rows) else np.broadcast_to(np.int32(0), atom.aval.shape)
        for value, atom in zip(inputs[:count], equation.invars, strict=False)
    ]
    changes = {"fill_value": 0} if name == "gather" else {}
    outputs = eagerly(partial(moves.evaluate, equation, **changes), *ids, *indices)
    return [joined[0].at(np.asarray(output)) for output in outputs]


def _scattered(context: Context, equation: Any, inputs: list[ArrayInfo]) -> list[ArrayInfo]:
    """The rule of a scatter. An entry that is overwritten is taken to keep its dependence."""
    (operand, index, updates), shape, params = inputs, shape_of(equation), equation.params
    if not isinstance(updates, Rows):
        return [operand]
    indices, atom = context.indices([index]), equation.invars[1].aval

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
    places = eagerly(destinations, indices[0] if indices else np.zeros(atom.shape, atom.dtype))
    sent = context.budget.scatter_union(updates, np.asarray(places), shape)
    if indices is None:
        sent = context.budget.union_along(sent, dimensions.scatter_dims_to_operand_dims)
    return [context.budget.union(dependent([operand, sent]), shape)]


def _mask(context: Context, rows: Rows, other: ArrayInfo) -> np.ndarray | None:
    """Where an entrywise factor is not zero; `None` if its zeros are not to be used.

    The zeros of the caller's data are used only if it is as large as a matrix. Those of weights and
    missing points differ from one call to the next, and make the pattern little sparser.
    """
    # An array counts as a matrix if it has an entry for at least 1 in 32 pairs of variables.
    is_matrix = rows.ids.ndim > 1 and 32 * rows.ids.size >= rows.table.shape[1] ** 2
    is_fixed = isinstance(other, Known) and not other.sources
    return context.consulted.nonzeros(other, rows.ids.size) if is_matrix or is_fixed else None


def _multiplied(context: Context, equation: Any, inputs: list[ArrayInfo]) -> list[ArrayInfo]:
    rows, other = inputs if isinstance(inputs[0], Rows) else inputs[::-1]
    assert isinstance(rows, Rows)
    if (mask := _mask(context, rows, other)) is not None:
        inputs = [rows.at(np.where(mask, rows.ids, 0))]
    return entrywise(context, equation, inputs)


def _selected(context: Context, equation: Any, inputs: list[ArrayInfo]) -> list[ArrayInfo]:
    which, *cases = inputs
    if len(cases) == 2 and (mask := _mask(context, dependent(inputs)[0], which)) is not None:
        pairs = zip(cases, (~mask, mask), strict=True)
        cases = [r.at(np.where(own, r.ids, 0)) for r, own in pairs if isinstance(r, Rows)]
    return entrywise(context, equation, cases if dependent(cases) else inputs)


def _reduced(context: Context, equation: Any, inputs: list[ArrayInfo]) -> list[ArrayInfo]:
    rows = context.budget.union_along(dependent(inputs)[0], axes := equation.params["axes"])
    return [rows.at(np.squeeze(rows.ids, tuple(axes)))]


def _along(axes: Callable[[dict, int], Sequence[int]], operand: int = 0) -> Rule:
    """The rule of an operation that mixes one operand along some axes, and along no others."""

    def rule(context: Context, equation: Any, inputs: list[ArrayInfo]) -> list[ArrayInfo] | None:
        if not isinstance(rows := inputs[operand], Rows) or len(dependent(inputs)) > 1:
            return None
        mixed = context.budget.union_along(rows, axes(equation.params, rows.ids.ndim))
        return [context.budget.checked(mixed.broadcast(shape_of(equation)))]

    return rule


_RULES: dict[str, Rule] = {
    **products.RULES,
    **dict.fromkeys(kinds.REDUCTIONS, _reduced),
    "cumsum": _along(lambda params, rank: [params["axis"]]),
    "fft": _along(lambda params, rank: range(rank - len(params["fft_lengths"]), rank)),
    "mul": _multiplied,
    "optimization_barrier": lambda context, equation, inputs: inputs,
    "select_n": _selected,
    "triangular_solve": _along(lambda params, rank: [rank - 1 - params["left_side"]], operand=1),
}
