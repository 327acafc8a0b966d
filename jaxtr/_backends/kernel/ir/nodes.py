"""The nodes of the IR: one member's computation, as a graph with no side effects.

A node is a scalar, or an array if it has a `size`. A scalar may depend on the *index* of a loop,
and then stands for one value at each iteration. No loop is written down: `reduce` and `store`
name the indices that they range over, and `loops.py` decides which of them share a loop.

| op | args | detail |
|---|---|---|
| `const`, `table` | | the value of a scalar, or of an array |
| `undefined` | | |
| `index` | | the length of its loop |
| `affine` | integers | a constant, and a coefficient for each of them |
| `load` | an array, an offset | |
| `store` | an array to change or a scalar to fill with; offsets, values and guards | `Store` |
| `reduce` | a term, or two factors | the operation, and the index |
| `fma` | two factors, and a term | whether the product is negated, and whether the term is |
| `foreign` | a guard, and operands | the name of a C function |
| `parameter` | | its place among those of its region |
| `while` | the first value of each parameter | the body |
| `switch` | for each branch, whether it is taken | the branches |
| `result` | a `while` or a `switch` | its place among the results |

Any other op is `select`, `convert`, `bitcast`, or arithmetic that is listed in `algebra.py`.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

BOOL, INDEX = "b8", "i64"
DTYPES: dict[str, np.dtype] = {
    f"{dtype.kind}{8 * dtype.itemsize}": dtype
    for dtype in map(np.dtype, ("?", "f4", "f8", "i1", "i2", "i4", "i8", "u1", "u2", "u4", "u8"))
}
"""A dtype is named by its kind and its bits, as in "f32"."""


class Store(NamedTuple):
    """How a `store` writes: at each value of its indices, outermost first."""

    indices: tuple[Node, ...]
    combine: str | None = None
    """The operation that merges a value with the one that is there. By default it replaces it."""
    once: bool = False
    """Whether each offset is written once, and never with a guard."""


@dataclass(eq=False)
class Region:
    """The body of a function, of a `while`, or of a branch.

    A `while` feeds its results back to its parameters, and goes on while the first is true.
    """

    parameters: list[Node] = field(default_factory=list)
    results: list[Node] = field(default_factory=list)
    owner: Node | None = None
    """The `while` whose body this is. A function or a branch has none."""


def _operator(op: str, swapped: bool = False) -> Callable[[Node, Any], Node]:
    def method(self: Node, other: Any) -> Node:
        if type(other) is not Node:
            if not isinstance(other, int | float):
                return NotImplemented
            other = self.graph.const(other, self.dtype)
        return self.graph.apply(op, other, self) if swapped else self.graph.apply(op, self, other)

    return method


class Node:
    """A value. Equal expressions are the same object, so `==` is identity: see `equals`."""

    __slots__ = (
        "args",
        "detail",
        "dtype",
        "free",
        "graph",
        "op",
        "order",
        "region",
        "size",
        "weight",
    )

    graph: Any
    """The `Graph` that made this node."""
    op: str
    dtype: str
    args: tuple[Node, ...]
    detail: Any
    size: int | None
    free: int
    """A bit mask of the loop indices that the value depends on."""
    weight: int
    """Roughly what the value costs to compute again in another loop. Zero outside all loops."""
    region: Region | None
    order: int
    """The node's serial number, which is greater than those of its `args`."""

    __add__, __radd__ = _operator("add"), _operator("add", True)
    __sub__, __rsub__ = _operator("sub"), _operator("sub", True)
    __mul__, __rmul__ = _operator("mul"), _operator("mul", True)
    __truediv__, __rtruediv__ = _operator("div"), _operator("div", True)
    __mod__, __lshift__, __rshift__ = _operator("rem"), _operator("shl"), _operator("shr")
    __and__, __or__, __xor__ = _operator("and"), _operator("or"), _operator("xor")
    __lt__, __gt__ = _operator("lt"), _operator("lt", True)
    __le__, __ge__ = _operator("le"), _operator("le", True)
    equals, differs = _operator("eq"), _operator("ne")
    at_least, at_most = _operator("max"), _operator("min")

    def __neg__(self) -> Node:
        return self.apply("neg") if self.is_float else 0 - self

    def __abs__(self) -> Node:
        return self.apply("abs") if self.is_float else self.at_least(-self)

    def __invert__(self) -> Node:
        return self ^ -1

    def __bool__(self) -> bool:
        raise TypeError("A node has no value while it is being compiled.")

    def __repr__(self) -> str:
        return f"{self.op}{self.order}:{self.dtype}"

    @property
    def is_float(self) -> bool:
        return self.dtype[0] == "f"

    @property
    def is_false(self) -> bool:
        """Whether this condition is known, while compiling, to be false."""
        return self.op == "const" and not self.detail

    @property
    def is_fill(self) -> bool:
        """Whether this is a `store` with no writes: an array with one scalar throughout."""
        return self.op == "store" and len(self.args) == 1

    @property
    def bits(self) -> int:
        return int(self.dtype[1:])

    def apply(self, op: str) -> Node:
        """Apply a unary operation, such as "sqrt"."""
        return self.graph.apply(op, self)

    def like(self, value: Any) -> Node:
        """A number as a constant of the same dtype. A node is left as it is."""
        return value if type(value) is Node else self.graph.const(value, self.dtype)

    def select(self, if_true: Any, if_false: Any) -> Node:
        """Choose by this condition. One of the two may be a number."""
        model = if_true if type(if_true) is Node else if_false
        return self.graph.apply("select", self, model.like(if_true), model.like(if_false))

    def to(self, dtype: str) -> Node:
        """Convert to another dtype. If that is an integer dtype, the value must be in its range."""
        if dtype == self.dtype:
            return self
        return self.differs(0) if dtype == BOOL else self.graph.cast("convert", self, dtype)

    def view(self, dtype: str) -> Node:
        """The same bits, read as another dtype."""
        return self if dtype == self.dtype else self.graph.cast("bitcast", self, dtype)

    def writes(self) -> Iterator[tuple[Node, Node, Node]]:
        """The offset, the value and the guard of each write of a `store`."""
        return zip(self.args[1::3], self.args[2::3], self.args[3::3], strict=True)
