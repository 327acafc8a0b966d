"""The IR once it is in order: what a printer is given.

A statement is one of the classes here, or a scalar `Node`, which stands for computing it.
"""

from dataclasses import dataclass, field
from typing import Any, Literal

from jaxtr._backends.kernel.ir.nodes import DTYPES, Node


@dataclass(eq=False)
class Buffer:
    """Where an array is kept."""

    space: Literal["member", "scratch", "shared"]
    """With the member, for one call of a function, or in an operand that every member reads."""
    place: int
    """Its first byte in that space, or the number of the operand."""
    dtype: str
    size: int
    varying: bool
    """Whether each entry has a value for every lane, side by side."""

    def bytes(self, lanes: int) -> int:
        """The room that it takes."""
        return self.size * DTYPES[self.dtype].itemsize * (lanes if self.varying else 1)


@dataclass(eq=False)
class Write:
    """The writes of a `store`, at the present values of its indices."""

    store: Node


@dataclass(eq=False)
class Reload:
    """A value that an earlier loop has left in memory."""

    node: Node
    array: Node
    offset: Node


@dataclass(eq=False)
class For:
    """A loop over an index. After each iteration, the reductions take in their terms."""

    index: Node
    body: list
    reductions: list[Node]


@dataclass(eq=False)
class Control:
    """A `while` with its body, or a `switch` with one for each branch."""

    node: Node
    bodies: list[list]
    captured: list[Node]
    """What they read of outer regions."""
    results: list[Node] = field(default_factory=list)
    """Those that are needed."""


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
    """In bytes."""
