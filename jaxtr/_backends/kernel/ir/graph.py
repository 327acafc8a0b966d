"""Building a graph, in which equal expressions are one node and constants are folded."""

import contextlib
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from jaxtr._backends.kernel.ir import algebra
from jaxtr._backends.kernel.ir.nodes import BOOL, INDEX, Node, Region, Store

# What an operation adds to a node's `weight`. Arithmetic on indices is nearly free.
LIGHT, ORDINARY, HEAVY = 1, 3, 30
_WEIGHTS = {"affine": 0, "neg": LIGHT, "convert": LIGHT} | dict.fromkeys(
    ("div", "rem", "sqrt", "reduce", "foreign"), HEAVY
)

Offset = int | Node
GuardedWrite = tuple[Node, Node, Node]
"""One write of a `store`: an offset, a value, and a guard that says whether to write it."""


class Graph:
    """The nodes of one function."""

    def __init__(self) -> None:
        self.region = Region()
        """Where new nodes go."""
        self.count = 0
        self.spaces: dict[tuple, Any] = {}
        """The cache of `tensors.space_of`, which is here since a space holds a graph's indices."""
        self.results: dict[Node, list[Node]] = defaultdict(list)
        """The `result` nodes of each `while` and `switch`."""
        self._known: dict[tuple, Node] = {}
        self._constants: dict[tuple, Node] = {}
        self._indices: dict[tuple[int, int], Node] = {}
        self.true = self.const(True, BOOL)

    def fresh(
        self, op: str, dtype: str, args: tuple = (), detail: Any = None, size: int | None = None
    ) -> Node:
        """Make a new node, even if there is an equal one."""
        node = Node()
        node.graph, node.op, node.dtype, node.args, node.detail = self, op, dtype, args, detail
        node.size, node.region, node.order = size, self.region, self.count
        self.count += 1
        free = weight = 0
        for each in args if size is None else ():
            free |= each.free
            weight += each.weight
        if op == "reduce":
            free &= ~detail[1].free
        if free:
            weight += _WEIGHTS.get(op, ORDINARY if dtype[0] == "f" or op == "load" else LIGHT)
        node.free, node.weight = free, min(weight, HEAVY) if free else 0
        return node

    def shared(
        self, op: str, dtype: str, args: tuple, detail: Any = None, size: int | None = None
    ) -> Node:
        """The node of this expression, which is new only if none is in scope."""
        key = op, dtype, args, detail, size
        if (node := self._known.get(key)) is None:
            node = self._known[key] = self.fresh(op, dtype, args, detail, size)
        return node

    def const(self, value: Any, dtype: str) -> Node:
        """The node of a constant scalar."""
        # A zero or NaN is looked up by its text, since 0.0 == -0.0 and NaN != NaN.
        key = dtype, value if value and value == value else (type(value), str(value))
        if (node := self._constants.get(key)) is None:
            if value is algebra.STRUCTURAL_ZERO:
                node = self._global("const", dtype, value)
            else:
                value = algebra.rounded(value, dtype)
                node = self._constants.get((dtype, str(value)))
                node = self._global("const", dtype, value) if node is None else node
                self._constants[dtype, str(value)] = node
            self._constants[key] = node
        return node

    def table(self, values: np.ndarray, dtype: str) -> Node:
        """A constant array."""
        key = dtype, values.tobytes()
        if key not in self._constants:
            self._constants[key] = self._global("table", dtype, values.ravel(), values.size)
        return self._constants[key]

    def index(self, length: int, rank: int) -> Node:
        """The index of a loop. `rank` tells apart those of one length in one nest of loops."""
        if (node := self._indices.get((length, rank))) is None:
            node = self._global("index", INDEX, length)
            node.free = 1 << len(self._indices)
            self._indices[length, rank] = node
        return node

    def _global(self, op: str, dtype: str, detail: Any, size: int | None = None) -> Node:
        node = self.fresh(op, dtype, (), detail, size)
        node.region = None
        return node

    def parameter(self, dtype: str, size: int | None = None) -> Node:
        """Add a parameter to the present region."""
        node = self.fresh("parameter", dtype, (), len(self.region.parameters), size)
        self.region.parameters.append(node)
        return node

    def apply(self, op: str, *args: Node) -> Node:
        """An arithmetic operation."""
        if (simpler := algebra.simplified(op, args)) is not None:
            return simpler
        if op in algebra.COMMUTATIVE:
            a, b = args
            if a.op == "const" or (b.op != "const" and a.order > b.order):
                args = b, a
        return self.shared(op, BOOL if op in algebra.COMPARISONS else args[-1].dtype, args)

    def cast(self, op: str, node: Node, dtype: str) -> Node:
        """Change a node's dtype. `op` is "convert" to keep its value, or "bitcast" its bits."""
        if node.op == "const":
            return algebra.folded_cast(op, node, dtype)
        return self.shared(op, dtype, (node,))

    def affine(self, constant: int, terms: Iterable[tuple[int, Offset]]) -> Offset:
        """`constant + Σ coefficient × term`, in a canonical form whose strides can be read."""
        merged: dict[Node, int] = {}
        for coefficient, term in terms:
            if not isinstance(term, Node):
                constant += coefficient * term
            elif term.op == "const":
                constant += coefficient * term.detail
            elif term.op == "affine":
                constant += coefficient * term.detail[0]
                for inner, each in zip(term.detail[1], term.args, strict=True):
                    merged[each] = merged.get(each, 0) + coefficient * inner
            else:
                merged[term] = merged.get(term, 0) + coefficient
        args = tuple(sorted((each for each in merged if merged[each]), key=lambda n: n.order))
        coefficients = tuple(int(merged[each]) for each in args)
        if not args:
            return int(constant)
        if constant == 0 and coefficients == (1,):
            return args[0]
        return self.shared("affine", INDEX, args, (int(constant), coefficients))

    def offset(self, offset: Offset) -> Node:
        """An offset as a node."""
        return offset if isinstance(offset, Node) else self.const(offset, INDEX)

    def load(self, array: Node, offset: Offset) -> Node:
        """An entry of an array. The offset must be in range."""
        offset = self.offset(offset)
        if array.op == "table" and offset.op == "const":
            return self.const(array.detail[offset.detail].item(), array.dtype)
        if array.is_fill:
            return array.args[0]
        return self.shared("load", array.dtype, (array, offset))

    def store(self, base: Node, size: int, how: Store, writes: Iterable[GuardedWrite]) -> Node:
        """The array `base`, or one that is filled with that scalar, after some writes."""
        kept = (write for write in writes if not write[2].is_false)
        args = base, *(node for write in kept for node in write)
        if len(args) == 1 and base.size is not None:
            return base
        return self.shared("store", base.dtype, args, how if len(args) > 1 else Store(()), size)

    def undefined(self, dtype: str) -> Node:
        """The base of a `store` whose every entry is written before it is read."""
        key = dtype, "undefined"
        if key not in self._constants:
            self._constants[key] = self._global("undefined", dtype, None)
        return self._constants[key]

    def reduce(self, combine: str, term: Node, index: Node) -> Node:
        """Combine the values of `term` at every value of `index`, by the operation `combine`."""
        if term.op == "const" and (combine in ("max", "min", "and", "or") or term.detail == 0):
            return term
        return self.shared("reduce", term.dtype, (term,), (combine, index))

    def foreign(self, name: str, *args: Node, guard: Node | None = None) -> Node:
        """Call a C function of doubles. Where `guard` is false, the result is arbitrary."""
        if guard is not None and guard.is_false:
            return args[0]
        operands = self.true if guard is None else guard, *(each.to("f64") for each in args)
        return self.shared("foreign", "f64", operands, name).to(args[0].dtype)

    @contextlib.contextmanager
    def _nested(self) -> Iterator[Region]:
        """Build in a new region. Its expressions go out of scope when it ends."""
        outer, known = self.region, len(self._known)
        self.region = Region()
        yield self.region
        self.region = outer
        while len(self._known) > known:
            self._known.popitem()

    def loop(self, first: Sequence[Node], body: Callable[[list[Node]], list[Node]]) -> list[Node]:
        """A `while` loop: apply `body` to some values for as long as the first of them is true."""
        if first[0].is_false:
            return list(first)
        with self._nested() as region:
            region.results = body([self.parameter(each.dtype, each.size) for each in first])
        region.owner = self.fresh("while", BOOL, tuple(first), region)
        return [self._result(region.owner, place, each) for place, each in enumerate(first)]

    def switch(
        self, taken: Sequence[Node], branches: Sequence[Callable[[], list[Node]]]
    ) -> list[Node]:
        """The values of the one branch whose flag in `taken` is true."""
        regions = []
        for branch in branches:
            with self._nested() as region:
                region.results = branch()
            regions.append(region)
        owner = self.fresh("switch", BOOL, tuple(taken), regions)
        return [
            first if all(each is first for each in rest) else self._result(owner, place, first)
            for place, (first, *rest) in enumerate(zip(*(r.results for r in regions), strict=True))
        ]

    def _result(self, owner: Node, place: int, like: Node) -> Node:
        node = self.fresh("result", like.dtype, (owner,), place, like.size)
        self.results[owner].append(node)
        return node
