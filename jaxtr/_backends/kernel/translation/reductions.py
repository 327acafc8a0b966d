"""Primitives that combine entries along some axes."""

import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial, reduce

from jaxtr._backends.kernel.ir import algebra
from jaxtr._backends.kernel.ir.nodes import BOOL, Node, Store
from jaxtr._backends.kernel.translation import elementwise
from jaxtr._backends.kernel.translation.tensors import (
    SHORT,
    Position,
    Shape,
    Tensor,
    looped_axes,
    offset_of,
    space_of,
)
from jaxtr._backends.kernel.translation.values import (
    Application,
    Rule,
    TensorPair,
    Unsupported,
    Value,
    part_by_part,
    parts,
)

# The most terms that one reduction or product is unrolled into.
MAX_TERMS = 256
# A product that accumulates in memory is bound by its writes. From this many multiply-adds, it
# adds up several terms for each write, which is worth the longer code.
LARGE_PRODUCT, TERMS_PER_WRITE = 2**15, 8


def reduced(
    like: Tensor,
    shape: Shape,
    axes: Sequence[int],
    combine: str,
    term: Callable[[Position, int], Node],
    looped: tuple[bool, ...],
) -> Tensor:
    """Combine `term(position, loops)` over some `axes` of `shape`, by the operation `combine`.

    `looped` says which of those axes are loops. `like` gives only the graph and the dtype.
    """
    graph, dtype = like.graph, like.dtype
    combine = algebra.for_dtype(combine, dtype)
    kept = [axis for axis in range(len(shape)) if axis not in axes]
    result = tuple(shape[axis] for axis in kept)
    start = graph.const(algebra.identity(combine, dtype), dtype)
    if not math.prod(shape):
        return Tensor.full(result, start)
    loops = dict(enumerate(looped)) | dict(zip(kept, looped_axes(result), strict=True))
    space = space_of(graph, shape, tuple(loops.values()))
    cells: dict[Position, Node] = {}
    for position in space.positions:
        place, entry = tuple(position[axis] for axis in kept), term(position, space.free)
        cells[place] = graph.apply(combine, cells[place], entry) if place in cells else entry

    # The innermost loops accumulate in registers. Any other must accumulate in memory.
    nest = [axis for axis in range(len(shape)) if loops[axis]]
    while nest and nest[-1] in axes:
        index = space.axes[nest.pop()]
        assert index is not None
        cells = {place: graph.reduce(combine, cell, index) for place, cell in cells.items()}
    if not any(axis in axes for axis in nest):
        return Tensor(graph, result, dtype, list(cells.values()))
    writes = [(offset_of(graph, result, place), cell, graph.true) for place, cell in cells.items()]
    how = Store(space.indices[: len(nest)], combine)
    return Tensor.of_array(result, graph.store(start, math.prod(result), how, writes))


def _along(x: Tensor, axes: Sequence[int], combine: str) -> Tensor:
    return reduced(x, x.shape, axes, combine, x.at, looped_axes(x.shape))


def _reduce(combine: str, call: Application, x: Value) -> Tensor:
    if isinstance(x, TensorPair):
        raise Unsupported("a product, minimum or maximum of complex numbers")
    return _along(x, call.params["axes"], combine)


def _arg_extreme(combine: str, call: Application, x: Tensor) -> Tensor:
    """The first place of the extreme value, or of a NaN."""
    (axis,) = call.params["axes"]
    others = [each for each in range(len(x.shape)) if each != axis]
    best = _along(x, [axis], combine).broadcast(x.shape, others)
    places = [
        (cell.equals(extreme) | cell.differs(cell)).select(
            call.graph.offset(p[axis]).to(call.dtype), x.shape[axis]
        )
        for p, cell, extreme in zip(x.space.positions, x.cells, best.cells, strict=True)
    ]
    return _along(Tensor(call.graph, x.shape, call.dtype, places), [axis], "min")


def _product(call: Application, left: Tensor, right: Tensor) -> Tensor:
    """`dot_general` of two real tensors."""
    (left_summed, right_summed), (left_batch, right_batch) = call.params["dimension_numbers"]
    # An axis of the space is named by its axes in the two operands.
    batch = list(zip(left_batch, right_batch, strict=True))
    summed = list(zip(left_summed, right_summed, strict=True))
    rows = [(a, None) for a in range(len(left.shape)) if a not in (*left_summed, *left_batch)]
    columns = [(None, a) for a in range(len(right.shape)) if a not in (*right_summed, *right_batch)]
    # The loops follow the order of the operands in memory as far as they can.
    before: list[tuple] = [*batch, *rows]
    after: list[tuple] = columns
    if any(right.space.axes[b] is not None for _, b in columns):
        ahead = sum(b < min(right_summed, default=0) for _, b in columns)
        before, after = before + columns[:ahead], columns[ahead:]
    elif not any(
        left.space.axes[a] is not None and a < min(left_summed, default=0) for a, _ in rows
    ):
        before, after = batch, [*rows, *columns]
    names: list[tuple] = [*before, *summed, *after]
    shape = tuple(right.shape[b] if a is None else left.shape[a] for a, b in names)
    places = [
        [[name[side] for name in names].index(axis) for axis in range(len(operand.shape))]
        for side, operand in enumerate((left, right))
    ]

    def term(position: Position, loops: int) -> Node:
        a, b = (
            x.at([position[each] for each in own], loops).to(call.dtype)
            for x, own in zip((left, right), places, strict=True)
        )
        return a & b if call.dtype == BOOL else a * b

    looped, terms = [False] * len(names), len(space_of(call.graph, call.shape).positions)
    axes = range(len(before), len(before) + len(summed))
    for axis in axes:
        looped[axis] = shape[axis] > SHORT or terms * shape[axis] > MAX_TERMS
        terms *= 1 if looped[axis] else shape[axis]
    like = Tensor(call.graph, (), call.dtype, [])
    in_memory = bool(axes) and looped[axes[-1]] and max(shape[axes.stop :], default=0) > SHORT
    is_large = math.prod(shape) >= LARGE_PRODUCT and terms * TERMS_PER_WRITE <= MAX_TERMS
    if in_memory and is_large and call.dtype != BOOL:
        return _unroll_and_jam(like, shape, axes, term, tuple(looped))
    return reduced(like, shape, axes, "add", term, tuple(looped))


def _unroll_and_jam(
    like: Tensor,
    shape: Shape,
    axes: Sequence[int],
    term: Callable[[Position, int], Node],
    looped: tuple[bool, ...],
) -> Tensor:
    """A sum as by `reduced`, in which each iteration of the last summed axis adds several terms."""
    graph, last = like.graph, axes[-1]

    def part(first: int, groups: int, count: int) -> Tensor:
        def group(position: Position, loops: int) -> Node:
            places = (graph.affine(first + k, [(count, position[last])]) for k in range(count))
            terms = (term((*position[:last], p, *position[last + 1 :]), loops) for p in places)
            return reduce(operator.add, terms)

        grouped = (*shape[:last], groups, *shape[last + 1 :])
        loops = (*looped[:last], groups > 1, *looped[last + 1 :])
        return reduced(like, grouped, axes, "add", group, loops)

    groups, rest = divmod(shape[last], TERMS_PER_WRITE)
    most = part(0, groups, TERMS_PER_WRITE)
    if not rest:
        return most
    cells = map(operator.add, most.cells, part(shape[last] - rest, 1, rest).cells)
    return replace(most, cells=list(cells))


def _dot_general(call: Application, left: Value, right: Value) -> Value:
    products = [[_product(call, a, b) for b in parts(right)] for a in parts(left)]
    if isinstance(left, TensorPair) and isinstance(right, TensorPair):
        (both_real, first), (second, both_imaginary) = products
        real = elementwise.mapped(operator.sub, call, both_real, both_imaginary)
        return TensorPair(*real, *elementwise.mapped(operator.add, call, first, second))
    flat = [each for row in products for each in row]
    return flat[0] if len(flat) == 1 else TensorPair(*flat)


RULES: dict[str, Rule] = {
    "argmax": partial(_arg_extreme, "max"),
    "argmin": partial(_arg_extreme, "min"),
    "dot_general": _dot_general,
    "reduce_prod": partial(_reduce, "mul"),
    "reduce_sum": part_by_part(partial(_reduce, "add")),
}
RULES |= {f"reduce_{op}": partial(_reduce, op) for op in ("max", "min", "and", "or", "xor")}
