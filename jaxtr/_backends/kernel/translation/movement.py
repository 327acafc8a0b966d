"""Primitives that move entries to places that are known while compiling."""

import itertools
import math
from collections.abc import Callable, Sequence
from functools import partial

from jaxtr._backends.kernel.ir.graph import Offset
from jaxtr._backends.kernel.ir.nodes import Node, Store
from jaxtr._backends.kernel.translation.tensors import (
    Position,
    Shape,
    Tensor,
    looped_axes,
    offset_of,
)
from jaxtr._backends.kernel.translation.values import (
    Application,
    Rule,
    Value,
    dtypes_of,
    joined,
    part_by_part,
)


def reshaped(x: Tensor, shape: Shape) -> Tensor:
    """The same entries in row-major order."""
    if not x.size:
        return Tensor.full(shape, x.graph.const(0, x.dtype))
    same_axes = [n for n in x.shape if n != 1] == [n for n in shape if n != 1]
    if same_axes or not any(looped_axes(x.shape) + looped_axes(shape)):
        return Tensor(x.graph, shape, x.dtype, x.cells)
    return Tensor.of_array(shape, x.array())


def transposed(x: Tensor, order: Sequence[int]) -> Tensor:
    """A tensor with its axes in another order."""
    places = [list(order).index(axis) for axis in range(len(order))]
    return x.moved(tuple(x.shape[axis] for axis in order), lambda p: [p[each] for each in places])


def window(x: Tensor, starts: Sequence[Offset], shape: Shape, steps: Sequence[int] = ()) -> Tensor:
    """A slice, which must be in range."""
    lines = list(zip(starts, steps or [1] * len(shape), strict=True))

    def source(position: Position) -> list[Offset]:
        pairs = zip(lines, position, strict=True)
        return [x.graph.affine(0, [(1, start), (step, each)]) for (start, step), each in pairs]

    return x.moved(shape, source)


def placed(base: Node, shape: Shape, piece: Tensor, target: Callable[[Position], Sequence]) -> Node:
    """The array `base`, or one that is filled with that scalar, with a piece written into it."""
    graph, space = piece.graph, piece.space
    writes = [
        (offset_of(graph, shape, target(position)), cell, graph.true)
        for position, cell in zip(space.positions, piece.cells, strict=True)
        if piece.size
    ]
    return graph.store(base, math.prod(shape), Store(space.indices, once=True), writes)


def _with(entries: Sequence, axis: int, entry: Offset) -> tuple:
    return *entries[:axis], entry, *entries[axis + 1 :]


def concatenated(pieces: Sequence[Tensor], axis: int) -> Tensor:
    """Tensors joined along an axis."""
    first, graph = pieces[0], pieces[0].graph
    shape = _with(first.shape, axis, sum(each.shape[axis] for each in pieces))
    pieces = [each for each in pieces if each.size]
    if len(pieces) <= 1:
        return pieces[0] if pieces else Tensor.full(shape, graph.const(0, first.dtype))
    if not looped_axes(shape)[axis]:
        sources = [(piece, row) for piece in pieces for row in range(piece.shape[axis])]

        def entry(position: tuple, loops: int) -> Node:
            piece, row = sources[position[axis]]
            return piece.at(_with(position, axis, row), loops)

        return first.built(shape, entry)

    def shifted(by: int, position: Position) -> Position:
        return _with(position, axis, graph.affine(by, [(1, position[axis])]))

    array, start = graph.undefined(first.dtype), 0
    for piece in pieces:
        array = placed(array, shape, piece, partial(shifted, start))
        start += piece.shape[axis]
    return Tensor.of_array(shape, array)


def stacked(pieces: Sequence[Tensor], axis: int) -> Tensor:
    """Tensors joined along a new axis."""
    shape = (*pieces[0].shape[:axis], 1, *pieces[0].shape[axis:])
    return concatenated([reshaped(each, shape) for each in pieces], axis)


def padded(x: Tensor, fill: Node, config: Sequence[Sequence[int]]) -> Tensor:
    """`lax.pad`: entries added before, after and between those of `x`, or cut from its ends."""
    graph, steps = x.graph, [int(between) + 1 for _, _, between in config]
    shape, cuts, kept, lows = [], [], [], []
    for length, (low, high, _), step in zip(x.shape, config, steps, strict=True):
        shape.append(int(low + high + max(step * (length - 1) + 1, 0)))
        cuts.append(int(max(-(low // step), 0)))
        lows.append(int(low + step * cuts[-1]))
        kept.append(max(min(length - cuts[-1], -((lows[-1] - shape[-1]) // step)), 0))
    # What is left after the cuts lies from `lows` on, `steps` apart.
    x, whole = window(x, cuts, tuple(kept)), tuple(shape)
    changed = [axis for axis, n in enumerate(whole) if n != x.shape[axis]]
    if any(looped_axes(whole)[axis] and x.shape[axis] != 1 for axis in changed) or not x.size:

        def target(position: Position) -> list[Offset]:
            return [
                graph.affine(a, [(b, c)]) for a, b, c in zip(lows, steps, position, strict=True)
            ]

        return Tensor.of_array(whole, placed(fill, whole, x, target))

    # Each padded axis that is looped holds one entry of `x`, as in the gradient of `x[k]`. So a
    # comparison with the index will do, and no array is needed.
    def entry(position: Position, loops: int) -> Node:
        inside, source = graph.true, list(position)
        for axis in changed:
            if isinstance(each := position[axis], Node):
                inside, source[axis] = inside & each.equals(lows[axis]), 0
                continue
            source[axis], between = place = divmod(each - lows[axis], steps[axis])
            if between or not 0 <= place[0] < x.shape[axis]:
                return fill
        return inside.select(x.at(source, loops), fill)

    return x.built(whole, entry)


def _reshape(call: Application, x: Tensor) -> Tensor:
    order = call.params["dimensions"]
    return reshaped(x if order is None else transposed(x, order), call.shape)


def _slice(call: Application, x: Tensor) -> Tensor:
    starts, steps = call.params["start_indices"], call.params["strides"] or ()
    return window(x, list(map(int, starts)), call.shape, list(map(int, steps)))


def _rev(call: Application, x: Tensor) -> Tensor:
    steps = [-1 if axis in call.params["dimensions"] else 1 for axis in range(len(x.shape))]
    starts = [(n - 1) * (step < 0) for n, step in zip(x.shape, steps, strict=True)]
    return window(x, starts, x.shape, steps)


def pieces_of(x: Tensor, axis: int, lengths: Sequence[int]) -> list[Tensor]:
    """A tensor cut along an axis, into pieces of these lengths."""
    corner, starts = [0] * len(x.shape), itertools.accumulate(lengths, initial=0)
    pairs = zip(starts, lengths, strict=False)
    return [window(x, _with(corner, axis, start), _with(x.shape, axis, n)) for start, n in pairs]


def _split(call: Application, x: Tensor) -> list[Tensor]:
    return pieces_of(x, call.params["axis"], list(map(int, call.params["sizes"])))


def _unstack(call: Application, x: Tensor) -> list[Tensor]:
    pieces = pieces_of(x, call.params["axis"], [1] * len(call.outputs))
    return [reshaped(each, call.shape) for each in pieces]


def _tile(call: Application, x: Tensor) -> Tensor:
    shape = tuple(int(n) for pair in zip(call.params["reps"], x.shape, strict=True) for n in pair)
    return reshaped(x.broadcast(shape, range(1, len(shape), 2)), call.shape)


def _iota(call: Application) -> Value:
    """The rule for `iota`; and for `empty`, which has no `dimension` and gets zeros."""
    zeros = [
        Tensor.full(call.shape, call.graph.const(0, each))
        for each in dtypes_of(call.outputs[0].dtype)
    ]
    if (axis := call.params.get("dimension")) is not None:
        zeros[0] = zeros[0].built(
            call.shape, lambda p, _: call.graph.offset(p[axis]).to(call.dtype)
        )
    return joined(zeros)


_MOVES: dict[str, Rule] = {
    "broadcast_in_dim": lambda call, x: x.broadcast(
        call.shape, call.params["broadcast_dimensions"]
    ),
    "concatenate": lambda call, *pieces: concatenated(pieces, call.params["dimension"]),
    "pad": lambda call, x, fill: padded(x, fill.cells[0], call.params["padding_config"]),
    "reshape": _reshape,
    "rev": _rev,
    "slice": _slice,
    "split": _split,
    "squeeze": lambda call, x: reshaped(x, call.shape),
    "stack": lambda call, *pieces: stacked(pieces, call.params["axis"]),
    "tile": _tile,
    "transpose": lambda call, x: transposed(x, call.params["permutation"]),
    "unstack": _unstack,
}
RULES = {name: part_by_part(rule) for name, rule in _MOVES.items()}
RULES |= {"iota": _iota, "empty": _iota, "empty2": _iota}
