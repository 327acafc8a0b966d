"""Where a thread keeps its member.

A short array whose every offset is a constant lives in registers. The others live in a workspace,
in which each entry has a place for every thread of the warp, side by side. So neighbouring threads
read neighbouring addresses, and the stack holds nothing but spilled registers.
"""

from collections.abc import Callable, Iterable, Iterator

from jaxtr._backends.kernel.ir.nodes import DTYPES, Node
from jaxtr._backends.kernel.ir.statements import Buffer, Control, For, Procedure, Reload, Write
from jaxtr._backends.kernel.printing.addressing import Addressing, LinearOffset, Place
from jaxtr._backends.kernel.printing.instructions import LLVMValue, integer
from jaxtr._backends.kernel.printing.writer import Writer

# A block is one warp, so that it makes room for another as soon as its own members have ended.
WARP = 32
# The most entries of an array in registers.
MAX_UNROLLED = 64


def _accesses(body: list) -> Iterator[tuple[Node, Node]]:
    """The array and the offset of each read and write."""
    for statement in body:
        match statement:
            case Node(op="load", args=(array, offset)) | Reload(array=array, offset=offset):
                yield array, offset
            case Write(store=store):
                yield from ((store, offset) for offset, _, _ in store.writes())
            case For():
                yield from _accesses(statement.body)
            case Control():
                yield from (access for each in statement.bodies for access in _accesses(each))


def _is_private(place: Place) -> bool:
    """Whether each thread has its own copy of an array."""
    return isinstance(place, Buffer) and place.space != "shared"


class ThreadMemory(Addressing):
    """Prints the memory accesses of a GPU kernel. A shared `place` numbers a buffer of the call."""

    def __init__(self, writer: Writer, functions: Iterable[Procedure]) -> None:
        super().__init__(writer)
        self._indexed = {
            function.buffers.get(array)
            for function in functions
            for array, offset in _accesses(function.body)
            if offset.op != "const"
        }
        self._registers: dict[Buffer, str] = {}
        self._arenas: dict[tuple[str, int], int] = {}
        """The bytes that a thread needs for each space and size of entry.

        Arrays that are never live together share bytes. Threads do not keep step, so those bytes
        must be the same thread's in both arrays, which holds if their entries have one size.
        """
        self.used: set[int] = set()
        """The buffers of the call that are read or written."""

    @property
    def workspace_bytes(self) -> int:
        """The bytes of workspace that one thread needs."""
        return sum(self._arenas.values())

    def arenas(self, block: LLVMValue, lane: LLVMValue) -> list[str]:
        """The instructions that find a thread's first entry of each arena."""
        whole = f"[{WARP * self.workspace_bytes} x i8], ptr %workspace, i64 {block.text}"
        lines, start = [], 0
        for (space, itemsize), length in self._arenas.items():
            name = f"%{space}{itemsize}"
            lines += [
                f"{name}.first = getelementptr {whole}, i64 {WARP * start}",
                f"{name} = getelementptr [{itemsize} x i8], ptr {name}.first, i64 {lane.text}",
            ]
            start += length
        return lines

    def _is_in_registers(self, place: Place) -> bool:
        return (
            _is_private(place) and (place.size or 0) <= MAX_UNROLLED and place not in self._indexed
        )

    def start(self, place: Place) -> tuple[str, int]:
        if isinstance(place, Node):
            return super().start(place)
        if place.space == "shared":
            self.used.add(place.place)
            return f"%buffer{place.place}", 0
        if self._is_in_registers(place):
            if place not in self._registers:
                name = self._registers[place] = self.writer.name("%local")
                self.preamble.append(f"{name} = alloca [{place.bytes(1)} x i8], align 8")
            return self._registers[place], 0
        arena = place.space, DTYPES[place.dtype].itemsize
        self._arenas[arena] = max(self._arenas.get(arena, 0), place.place + place.bytes(1))
        return "%{}{}".format(*arena), WARP * place.place

    def _interleaving(self, place: Place) -> int:
        return WARP if _is_private(place) and not self._is_in_registers(place) else 1

    def fill(self, buffer: Buffer, value: LLVMValue) -> None:
        self._for_each([buffer], lambda offset: self.store(buffer, offset, value))

    def copy(self, buffer: Buffer, source: Place, mask: LLVMValue | None) -> None:
        self.move(buffer, None, source, None)

    def move(
        self, to: Buffer, row: LLVMValue | None, source: Place, source_row: LLVMValue | None
    ) -> None:
        """Copy an array. A side that has a row is a buffer of the call, with many such arrays."""

        def entry(offset: LinearOffset) -> None:
            value = self.load(source, self._in_row(source_row, to.size, offset))
            self.store(to, self._in_row(row, to.size, offset), value)

        self._for_each([to, source], entry)

    def _in_row(self, row: LLVMValue | None, size: int, offset: LinearOffset) -> LinearOffset:
        if row is None:
            return offset
        first = self.writer.apply("mul", row, integer(size))
        base = first if offset.base is None else self.writer.apply("add", first, offset.base)
        return LinearOffset(base, offset.known)

    def _for_each(self, places: list[Place], action: Callable[[LinearOffset], None]) -> None:
        self._repeat(places[0].size or 0, any(map(self._is_in_registers, places)), action)
