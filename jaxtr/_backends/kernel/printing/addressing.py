"""Reading and writing buffers. A varying one has its lanes side by side, entry after entry."""

import hashlib
from collections.abc import Callable
from typing import NamedTuple

from jaxtr._backends.kernel.ir.nodes import BOOL, DTYPES, INDEX, Node
from jaxtr._backends.kernel.ir.statements import Buffer
from jaxtr._backends.kernel.printing.instructions import TRUE, LLVMValue, constant, integer
from jaxtr._backends.kernel.printing.writer import Writer

# A buffer of at most this many entries is copied without a loop.
FEW = 2

Place = Buffer | Node
"""Where an array is read from: a buffer, or the node of a constant table."""


class LinearOffset(NamedTuple):
    """The offset `base + known + stride × lane`, in entries.

    `known` is a constant. `stride` is zero unless a loop's iterations fill the lanes.
    """

    base: LLVMValue | None
    known: int = 0
    stride: int = 0


def _is_varying(place: Place) -> bool:
    return isinstance(place, Buffer) and place.varying


def _in_memory(dtype: str) -> str:
    return "u8" if dtype == BOOL else dtype


class Addressing:
    """Prints the loads, stores and copies of one function."""

    def __init__(self, writer: Writer) -> None:
        self.writer = writer
        self.preamble: list[str] = []
        """The instructions that fetch the addresses of the shared operands."""

    def offset_value(self, offset: LinearOffset) -> LLVMValue:
        """An offset as one value."""
        writer, total = self.writer, constant(offset.known, INDEX)
        if offset.stride:
            total = writer.constant_vector(
                INDEX, [offset.known + offset.stride * k for k in range(writer.width)]
            )
        if offset.base is None:
            return total
        return (
            writer.apply("add", offset.base, total)
            if offset.known or offset.stride
            else offset.base
        )

    def start(self, place: Place) -> tuple[str, int]:
        """A pointer for a buffer or table, and how many bytes beyond it the first entry lies."""
        if isinstance(place, Node):
            data = place.detail.tobytes()
            name = f"table.{hashlib.sha256(data).hexdigest()[:32]}"
            escaped = "\\" + data.hex("\\")
            self.writer.declarations[name] = (
                f'@{name} = private constant [{len(data)} x i8] c"{escaped}", align 64'
            )
            return f"@{name}", 0
        if place.space != "shared":
            return f"%{place.space}", place.place
        name = f"%shared{place.place}"
        if (load := f"{name} = load ptr, ptr {name}.at") not in self.preamble:
            self.preamble += [
                f"{name}.at = getelementptr ptr, ptr %shared, i64 {place.place}",
                load,
            ]
        return name, 0

    def _interleaving(self, place: Place) -> int:
        """How many members have each entry side by side."""
        return self.writer.width if _is_varying(place) else 1

    def pointer(self, place: Place, offset: LinearOffset) -> LLVMValue:
        """The address of an entry's first lane, or a vector of each lane's address."""
        writer, varying = self.writer, _is_varying(place)
        (text, known), itemsize = self.start(place), DTYPES[place.dtype].itemsize
        spacing = itemsize * self._interleaving(place)
        known += spacing * offset.known
        pointer = LLVMValue(text, "ptr")
        if offset.base is not None:
            text = f"getelementptr [{spacing} x i8], ptr {text}, {writer.typed(offset.base)}"
            pointer = writer.emit(text, "ptr", offset.base.is_vector)
        bytes_ = constant(known, INDEX)
        if pointer.is_vector or offset.stride not in (0, 1):
            step = itemsize * (varying + offset.stride)
            bytes_ = writer.constant_vector(INDEX, [known + step * k for k in range(writer.width)])
        elif not known:
            return pointer
        return writer.emit(
            f"getelementptr i8, {writer.typed(pointer)}, {writer.typed(bytes_)}",
            "ptr",
            bytes_.is_vector,
        )

    def load(self, place: Place, offset: LinearOffset) -> LLVMValue:
        """Read the entry at an offset."""
        writer, pointer, dtype = self.writer, self.pointer(place, offset), _in_memory(place.dtype)
        if pointer.is_vector:
            like = LLVMValue("poison", dtype, True)
            name = f"llvm.masked.gather.{writer.suffix(like)}.v{writer.width}p0"
            value = writer.call(name, like, pointer, constant(1, "i32"), self._all_lanes, like)
        else:
            is_vector = bool(offset.stride) or _is_varying(place)
            kind, alignment = writer.type(dtype, is_vector), self._alignment(place)
            text = f"load {kind}, ptr {pointer.text}, align {alignment}"
            value = writer.emit(text, dtype, is_vector, pure=False)
        return writer.apply("ne", value, constant(0, dtype)) if place.dtype == BOOL else value

    def store(self, buffer: Buffer, offset: LinearOffset, value: LLVMValue) -> None:
        """Write the entry at an offset."""
        writer, pointer = self.writer, self.pointer(buffer, offset)
        value = writer.cast("convert", value, "u8") if buffer.dtype == BOOL else value
        value = writer.vector(value, buffer.varying or bool(offset.stride))
        if pointer.is_vector:
            name = f"llvm.masked.scatter.{writer.suffix(value)}.v{writer.width}p0"
            writer.call(name, None, value, pointer, constant(1, "i32"), self._all_lanes)
        else:
            writer.lines.append(
                f"store {writer.typed(value)}, ptr {pointer.text}, align {self._alignment(buffer)}"
            )

    def fill(self, buffer: Buffer, value: LLVMValue) -> None:
        """Set every entry."""
        if buffer.size > FEW and value == constant(0, value.dtype):
            self._in_bulk("llvm.memset.p0.i64", buffer, constant(0, "i8"))
        else:
            self._set_each(buffer, lambda _: value)

    def copy(self, buffer: Buffer, source: Place, mask: LLVMValue | None) -> None:
        """Set every entry to that of another buffer, in the lanes of the mask if there is one."""

        def entry(offset: LinearOffset) -> LLVMValue:
            new = self.load(source, offset)
            return (
                self.writer.apply("select", mask, new, self.load(buffer, offset)) if mask else new
            )

        if buffer.size > FEW and mask is None and buffer.varying == _is_varying(source):
            self._in_bulk("llvm.memcpy.p0.p0.i64", buffer, self.pointer(source, LinearOffset(None)))
        else:
            self._set_each(buffer, entry)

    def _in_bulk(self, intrinsic: str, buffer: Buffer, source: LLVMValue) -> None:
        start, length = self.pointer(buffer, LinearOffset(None)), buffer.bytes(self.writer.width)
        self.writer.call(intrinsic, None, start, source, integer(length), constant(False, BOOL))

    def _set_each(self, buffer: Buffer, entry: Callable[[LinearOffset], LLVMValue]) -> None:
        self._repeat(buffer.size, False, lambda offset: self.store(buffer, offset, entry(offset)))

    def _repeat(self, size: int, unrolled: bool, action: Callable[[LinearOffset], None]) -> None:
        """Print `action(offset)` for each of `size` entries, in a loop or unrolled."""

        def iterate(index: LLVMValue, _: list) -> list:
            action(LinearOffset(index))
            return []

        if size > FEW and not unrolled:
            self.writer.count(integer(0), integer(size), 1, [], iterate)
            return
        for place in range(size):
            action(LinearOffset(None, place))

    def _alignment(self, place: Place) -> int:
        varying = _is_varying(place)
        return min(DTYPES[place.dtype].itemsize * (self.writer.width if varying else 1), 64)

    @property
    def _all_lanes(self) -> LLVMValue:
        return self.writer.vector(TRUE)
