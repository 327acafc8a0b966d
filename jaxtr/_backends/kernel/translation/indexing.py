"""Primitives that read or write at indices that may depend on the data.

As in XLA, a window is moved into range, unless the mode says to fill or to drop it. So no offset
is ever out of range, even in a lane that holds no member.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxtr._backends.kernel.ir import algebra
from jaxtr._backends.kernel.ir.graph import GuardedWrite, Offset
from jaxtr._backends.kernel.ir.nodes import INDEX, Node, Store
from jaxtr._backends.kernel.translation import movement
from jaxtr._backends.kernel.translation.tensors import (
    MAX_CELLS,
    Position,
    Space,
    Tensor,
    offset_of,
)
from jaxtr._backends.kernel.translation.values import (
    Application,
    Rule,
    TensorPair,
    Unsupported,
    Value,
    constant,
    joined,
    part_by_part,
    parts,
)


def _clamped(start: Node, last: int) -> tuple[Offset, Node]:
    """A start clamped to `[0, last]`, and whether it was in that range already."""
    wide = start.at_most(last + 1).to(INDEX) if start.dtype == "u64" else start.to(INDEX)
    moved = wide.at_least(0).at_most(last) if last else wide.like(0)
    return start.graph.affine(0, [(1, moved)]), moved.equals(wide)


def _starts(x: Tensor, shape: Sequence[int], starts: Sequence[Tensor]) -> list[Offset]:
    triples = zip(starts, x.shape, shape, strict=True)
    return [_clamped(start.cells[0], whole - part)[0] for start, whole, part in triples]


def _written(
    x: Tensor, space: Space, writes: list[GuardedWrite], combine: str | None = None
) -> Tensor:
    """`x`, after these writes at each iteration of the loops of `space`."""
    graph = x.graph
    known = all(offset.op == "const" for offset, _, _ in writes)
    if x.space.free or space.free or not (known or len(writes) * x.size <= MAX_CELLS):
        array = x.array()
        # An array that is one scalar throughout is filled anew, and not copied.
        base = array.args[0] if array.is_fill else array
        array = graph.store(base, x.size, Store(space.indices, combine), writes)
        return Tensor.of_array(x.shape, array)
    cells = list(x.cells)
    for offset, value, guard in writes:
        for place in [offset.detail] if known else range(x.size):
            new = value if combine is None else graph.apply(combine, cells[place], value)
            cells[place] = (guard & offset.equals(place)).select(new, cells[place])
    return Tensor(graph, x.shape, x.dtype, cells)


def _dynamic_slice(call: Application, x: Tensor, *starts: Tensor) -> Tensor:
    return movement.window(x, _starts(x, call.shape, starts), call.shape)


def _dynamic_update_slice(call: Application, x: Tensor, update: Tensor, *given: Tensor) -> Tensor:
    if update.size in (0, x.size):
        return update if update.size else x
    graph, starts = call.graph, _starts(x, update.shape, given)
    corner = offset_of(graph, x.shape, starts)

    def target(position: Position) -> Node:
        within = offset_of(graph, x.shape, position)
        return graph.offset(graph.affine(0, [(1, corner), (1, within)]))

    pairs = zip(update.space.positions, update.cells, strict=True)
    writes = [(target(position), cell, graph.true) for position, cell in pairs]
    return _written(x, update.space, writes)


class _Windows:
    """The windows of an operand that a gather reads, or a scatter writes."""

    def __init__(self, x: Tensor, indices: Tensor, shape: Sequence[int], numbers: Any) -> None:
        """`shape` is that of the result of a gather, or of the updates of a scatter."""
        self.within, collapsed, self.indexed, self.batched, self.batched_by = numbers
        self.x, self.indices = x, indices
        self.spanned = [a for a in range(len(x.shape)) if a not in (*collapsed, *self.batched)]
        self.lengths = dict(zip(self.spanned, (shape[axis] for axis in self.within), strict=True))

    def locate(self, position: Position, loops: int) -> tuple[list[Offset], Node]:
        """Where an entry lies in the operand, and whether its window was in range."""
        graph = self.x.graph
        which = [each for axis, each in enumerate(position) if axis not in self.within]
        place: list[Offset] = [0] * len(self.x.shape)
        for axis, source in zip(self.spanned, self.within, strict=True):
            place[axis] = position[source]
        for axis, source in zip(self.batched, self.batched_by, strict=True):
            place[axis] = which[source]
        inside = graph.true
        for column, axis in enumerate(self.indexed):
            last = self.x.shape[axis] - self.lengths.get(axis, 1)
            start, fits = _clamped(self.indices.at([*which, column], loops), last)
            place[axis], inside = graph.affine(0, [(1, start), (1, place[axis])]), inside & fits
        return place, inside


def _gather(call: Application, x: Value, indices: Tensor) -> Value:
    fills: Sequence[Any] = [None, None]
    if call.params["mode"].name == "FILL_OR_DROP":
        dtype, fill = call.outputs[0].dtype, call.params["fill_value"]
        if not isinstance(dtype, np.dtype):
            raise Unsupported("gather of random keys with mode='fill'")
        fills = [each.cells[0] for each in parts(constant(call.graph, fill, dtype))]

    def gathered(part: Tensor, fill: Node | None) -> Tensor:
        windows = _Windows(part, indices, call.shape, call.params["dimension_numbers"])

        def entry(position: Position, loops: int) -> Node:
            place, inside = windows.locate(position, loops)
            found = part.at(place, loops) if part.size else call.graph.const(0, part.dtype)
            return found if fill is None else inside.select(found, fill)

        return part.built(call.shape, entry)

    return joined([gathered(*pair) for pair in zip(parts(x), fills, strict=False)])


def _scatter(combine: str | None) -> Rule:
    @part_by_part
    def scatter(call: Application, x: Tensor, indices: Tensor, updates: Tensor) -> Tensor:
        if not (x.size and updates.size):
            return x
        graph, space, writes = call.graph, updates.space, []
        windows = _Windows(x, indices, updates.shape, call.params["dimension_numbers"])
        merge = "add" if combine == "sub" else combine
        if merge is not None:
            merge = algebra.for_dtype(merge, x.dtype)
        for position, cell in zip(space.positions, updates.cells, strict=True):
            place, inside = windows.locate(position, space.free)
            guard = graph.true if call.params["mode"].name == "CLIP" else inside
            value = -cell if combine == "sub" else cell
            if merge is not None:
                value, guard = guard.select(value, algebra.identity(merge, x.dtype)), graph.true
            writes.append((offset_of(graph, x.shape, place), value, guard))
        return _written(x, space, writes, merge)

    def checked(call: Application, x: Value, indices: Tensor, updates: Value) -> Value:
        if combine is None and call.params["update_jaxpr"] is not None:
            raise Unsupported("scatter with a function to apply")
        if isinstance(x, TensorPair) and combine not in (None, "add", "sub"):
            raise Unsupported(f"scatter-{combine} of complex numbers")
        return scatter(call, x, indices, updates)

    return checked


RULES: dict[str, Rule] = {
    "dynamic_slice": part_by_part(_dynamic_slice),
    "dynamic_update_slice": part_by_part(_dynamic_update_slice),
    "gather": _gather,
    "scatter": _scatter(None),
} | {
    f"scatter{mark}{op}": _scatter(op)
    for op in ("add", "sub", "mul", "min", "max")
    for mark in "-_"
}
