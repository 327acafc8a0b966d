"""An array of the jaxpr, as scalars of the graph.

A short axis is unrolled: each of its entries has a *cell* of its own, so moving them costs nothing.
A long axis is looped: one cell, which depends on the index of a loop, stands for all of its
entries. Operations fuse by building on each other's cells, and memory is used only where a cell
would otherwise be computed more than once.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from jaxtr._backends.kernel.ir.graph import Graph, Offset
from jaxtr._backends.kernel.ir.nodes import Node, Store

# The longest axis that is unrolled, and the most cells in one tensor.
SHORT, MAX_CELLS = 8, 36
# A cell of at most this weight, such as a load or a mask of indices, is recomputed at each use.
CHEAP = 4

Shape = tuple[int, ...]
Position = tuple[Offset, ...]


@cache
def looped_axes(shape: Shape) -> tuple[bool, ...]:
    """Which axes are loops. It depends on the shape alone, so that equal shapes have like cells."""
    looped = [length > SHORT for length in shape]
    while (
        math.prod(short := [1 if loop else n for n, loop in zip(shape, looped, strict=True)])
        > MAX_CELLS
    ):
        looped[max(reversed(range(len(shape))), key=short.__getitem__)] = True
    return tuple(looped)


@cache
def strides_of(shape: Shape) -> Shape:
    """How far apart the entries are along each axis, in row-major order."""
    return tuple(math.prod(shape[axis + 1 :]) for axis in range(len(shape)))


class Space:
    """The positions of an array: an integer on each unrolled axis, an index on each looped one."""

    def __init__(self, graph: Graph, shape: Shape, looped: tuple[bool, ...]) -> None:
        lengths = [length if loop else None for length, loop in zip(shape, looped, strict=True)]
        self.axes = [
            None if length is None else graph.index(length, lengths[:axis].count(length))
            for axis, length in enumerate(lengths)
        ]
        self.indices = tuple(index for index in self.axes if index is not None)
        self.free = sum(index.free for index in self.indices)
        entries = [range(n) if i is None else [i] for n, i in zip(shape, self.axes, strict=True)]
        self.positions: list[Position] = list(itertools.product(*entries))
        self.cell_strides = strides_of(tuple(map(len, entries)))


def space_of(graph: Graph, shape: Shape, looped: tuple[bool, ...] | None = None) -> Space:
    """The space of a shape, with its usual loops unless they are given."""
    if (space := graph.spaces.get((shape, looped))) is None:
        chosen = looped_axes(shape) if looped is None else looped
        space = graph.spaces[shape, looped] = Space(graph, shape, chosen)
    return space


def offset_of(graph: Graph, shape: Shape, position: Sequence[Offset]) -> Node:
    """The place of an entry in row-major order."""
    return graph.offset(graph.affine(0, zip(strides_of(shape), position, strict=True)))


@dataclass(eq=False, slots=True)
class Tensor:
    """An array of the jaxpr, as a cell for each position of its `Space`."""

    graph: Graph
    shape: Shape
    dtype: str
    cells: list[Node]

    @classmethod
    def full(cls, shape: Shape, value: Node) -> "Tensor":
        """The same scalar everywhere."""
        count = len(space_of(value.graph, shape).positions)
        return cls(value.graph, shape, value.dtype, [value] * count)

    @classmethod
    def of_array(cls, shape: Shape, array: Node) -> "Tensor":
        """The entries of an array in row-major order."""
        graph = array.graph
        offsets = (offset_of(graph, shape, each) for each in space_of(graph, shape).positions)
        return cls(graph, shape, array.dtype, [graph.load(array, each) for each in offsets])

    @classmethod
    def of_values(cls, graph: Graph, values: np.ndarray, dtype: str) -> "Tensor":
        """A constant tensor with these values."""
        if not any(looped_axes(values.shape)):
            cells = [graph.const(value, dtype) for value in values.ravel().tolist()]
            return cls(graph, values.shape, dtype, cells)
        return cls.of_array(values.shape, graph.table(values, dtype))

    @property
    def space(self) -> Space:
        return space_of(self.graph, self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def built(self, shape: Shape, entry: Callable[[Position, int], Node]) -> "Tensor":
        """A tensor of this dtype and another shape, whose cells are `entry(position, loops)`.

        `loops` is the bit mask of the new tensor's loop indices, as `at` takes it.
        """
        if not math.prod(shape):
            return Tensor.full(shape, self.graph.const(0, self.dtype))
        space = space_of(self.graph, shape)
        return Tensor(
            self.graph, shape, self.dtype, [entry(p, space.free) for p in space.positions]
        )

    def moved(self, shape: Shape, source: Callable[[Position], Sequence[Offset]]) -> "Tensor":
        """A tensor of another shape, with this one's entry at `source(position)` in each cell."""
        return self.built(shape, lambda position, loops: self.at(source(position), loops))

    def broadcast(self, shape: Shape, axes: Sequence[int] | None = None) -> "Tensor":
        """Broadcast to `shape`, in which this tensor's axes are `axes`, or else the last ones."""
        if shape == self.shape and (axes is None or list(axes) == sorted(axes)):
            return self
        if self.size == 1:
            return Tensor.full(shape, self.cells[0])
        axes = range(len(shape) - len(self.shape), len(shape)) if axes is None else axes
        pairs = list(zip(axes, self.shape, strict=True))
        return self.moved(shape, lambda p: [p[axis] if n != 1 else 0 for axis, n in pairs])

    def at(self, position: Sequence[Offset], loops: int) -> Node:
        """The entry at a position in range, for use where the indices in `loops` are open."""
        space, place, moves = self.space, 0, {}
        for axis, (entry, own) in enumerate(zip(position, space.axes, strict=True)):
            if own is not None:
                moves[own] = entry
            elif not isinstance(entry, Node):
                place += entry * space.cell_strides[axis]
            elif entry.free or space.free:
                return self.graph.load(self.array(), offset_of(self.graph, self.shape, position))
            else:
                return self._selected(position, axis, loops)
        cell = self.cells[place]
        if not cell.free:
            return cell
        moves = {own: entry for own, entry in moves.items() if own.free & cell.free}
        in_place = all(own is entry for own, entry in moves.items())
        if in_place and (cell.free == loops or cell.weight <= CHEAP):
            return cell
        return _substituted(_materialised(cell, tuple(moves)), moves)

    def _selected(self, position: Sequence[Offset], axis: int, loops: int) -> Node:
        """Select among the cells along an unrolled axis, by a position that is not yet known."""
        wanted = position[axis]
        assert isinstance(wanted, Node)
        entry, *others = (
            self.at([*position[:axis], each, *position[axis + 1 :]], loops)
            for each in range(self.shape[axis])
        )
        for each, other in enumerate(others, 1):
            entry = wanted.equals(each).select(other, entry)
        return entry

    def materialised(self) -> "Tensor":
        """An equal tensor with its costly cells stored here, for an inner region to load."""
        if all(cell.weight <= CHEAP for cell in self.cells):
            return self
        indices = self.space.indices
        cells = [_materialised(c, tuple(i for i in indices if i.free & c.free)) for c in self.cells]
        return Tensor(self.graph, self.shape, self.dtype, cells)

    def array(self) -> Node:
        """The entries in row-major order, as an array of the graph."""
        graph, space, size = self.graph, self.space, self.size
        first = self.cells[0] if size else graph.const(0, self.dtype)
        if not size or (not first.free and all(cell is first for cell in self.cells)):
            return graph.store(first, size, Store(()), [])
        offsets = [offset_of(graph, self.shape, position) for position in space.positions]
        pairs = list(zip(offsets, self.cells, strict=True))
        whole = first.args[0] if first.op == "load" else first
        if whole.size == size and all(cell.args == (whole, offset) for offset, cell in pairs):
            return whole
        writes = [(offset, cell, graph.true) for offset, cell in pairs]
        return graph.store(
            graph.undefined(self.dtype), size, Store(space.indices, once=True), writes
        )


def _materialised(cell: Node, indices: tuple[Node, ...]) -> Node:
    """`cell` if it is cheap, or else a load from an array that stores it over these indices."""
    if cell.weight <= CHEAP:
        return cell
    graph, shape = cell.graph, tuple(index.detail for index in indices)
    offset, how = offset_of(graph, shape, indices), Store(indices, once=True)
    array = graph.store(
        graph.undefined(cell.dtype), math.prod(shape), how, [(offset, cell, graph.true)]
    )
    return graph.load(array, offset)


def _substituted(cell: Node, moves: dict[Node, Offset]) -> Node:
    """A cheap cell, with each of its indices replaced by the position that `moves` gives."""
    graph = cell.graph
    if not cell.free:
        return cell
    if cell.op == "index":
        return graph.offset(moves[cell])
    args = [_substituted(each, moves) for each in cell.args]
    if cell.op == "affine":
        return graph.offset(graph.affine(cell.detail[0], zip(cell.detail[1], args, strict=True)))
    if cell.op == "load":
        return graph.load(*args)
    if cell.op in ("convert", "bitcast"):
        return graph.cast(cell.op, args[0], cell.dtype)
    return graph.apply(cell.op, *args)
