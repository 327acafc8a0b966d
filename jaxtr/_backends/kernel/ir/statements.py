"""The IR once it is in order: what a printer is given.

A statement is one of the classes here, or a scalar `Node`, which stands for computing it.
"""

from dataclasses import dataclass
from typing import Any, Literal

from jaxtr._backends.kernel.ir.nodes import DTYPES, Node


@dataclass(eq=False)
class Buffer:
    """Where an array is kept."""

    space: Literal["member", "scratch", "shared"]
    """In the member's block, in one call's scratch memory, or in an operand that all share."""
    place: int
    """The offset in bytes within that space; or if it is shared, the number of the operand."""
    dtype: str
    size: int
    varying: bool
    """Whether each entry has a value for every lane, side by side."""

    def bytes(self, lanes: int) -> int:
        """The buffer's size in bytes, in a kernel with so many lanes."""
        return self.size * DTYPES[self.dtype].itemsize * (lanes if self.varying else 1)


@dataclass(eq=False)
class Write:
    """The writes of a `store`, at the present values of its indices."""

    store: Node


@dataclass(eq=False)
class Reload:
    """Read the value of `node` from `array`, where an earlier loop has stored it."""

    node: Node
    array: Node
    offset: Node


@dataclass(eq=False)
class For:
    """A loop over an index. After each iteration, each reduction accumulates its term."""

    index: Node
    body: list
    reductions: list[Node]


@dataclass(eq=False)
class Control:
    """A `while` with its body, or a `switch` with one for each branch."""

    node: Node
    bodies: list[list]
    captured: list[Node]
    """The nodes of outer regions that the bodies read."""
    results: list[Node]
    """The `result` nodes that are live."""


@dataclass(eq=False)
class Copy:
    """Copy a buffer, or fill one with a scalar."""

    target: Buffer
    source: Buffer | Node
    masked: bool = False
    """Whether the lanes that are not active must keep their entries."""


@dataclass(eq=False)
class Procedure:
    """A whole function. It leaves its outputs in their buffers, and returns a flag."""

    body: list[Any]
    flag: Node
    live: dict[Node, None]
    varying: set[Node]
    buffers: dict[Node, Buffer]
    scratch: int
    """The bytes of scratch memory that a call needs."""
