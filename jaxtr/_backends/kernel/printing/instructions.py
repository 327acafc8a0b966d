"""LLVM's text for each operation of the IR, on scalars or on vectors."""

import itertools
import struct
from collections.abc import Sequence
from typing import Any, NamedTuple

from jaxtr._backends.kernel.ir.nodes import BOOL, INDEX

# Each operation has an instruction for floats, one for signed integers, and one for the rest.
_BINARY = {
    "add": ("fadd", "add", "add"),
    "sub": ("fsub", "sub", "sub"),
    "mul": ("fmul", "mul", "mul"),
    "div": ("fdiv", "sdiv", "udiv"),
    "rem": ("frem", "srem", "urem"),
    "and": ("", "and", "and"),
    "or": ("", "or", "or"),
    "xor": ("", "xor", "xor"),
    "shl": ("", "shl", "shl"),
    "shr": ("", "ashr", "lshr"),
}
_COMPARISONS = {
    "eq": ("fcmp oeq", "icmp eq", "icmp eq"),
    "ne": ("fcmp une", "icmp ne", "icmp ne"),
    "lt": ("fcmp olt", "icmp slt", "icmp ult"),
    "le": ("fcmp ole", "icmp sle", "icmp ule"),
}
_INTRINSICS = {
    "abs": ("fabs", "", ""),
    "sqrt": ("sqrt", "", ""),
    "floor": ("floor", "", ""),
    "rint": ("rint", "", ""),
    "fma": ("fmuladd", "", ""),
    "max": ("", "smax", "umax"),
    "min": ("", "smin", "umin"),
}
_COLUMNS = {"f": 0, "i": 1, "u": 2, "b": 2}


def scalar_type(dtype: str) -> str:
    """LLVM's name for a dtype."""
    return {"f32": "float", "f64": "double", BOOL: "i1", "ptr": "ptr"}.get(dtype) or f"i{dtype[1:]}"


def _conversion(source: str, target: str) -> str:
    """The instruction that converts a number from one dtype to another."""
    old, new = (1 if each == BOOL else int(each[1:]) for each in (source, target))
    match source[0], target[0]:
        case "f", "f":
            return "fpext" if new > old else "fptrunc"
        case "f", kind:
            return "fptosi" if kind == "i" else "fptoui"
        case kind, "f":
            return "sitofp" if kind == "i" else "uitofp"
    if new > old:
        return "sext" if source[0] == "i" else "zext"
    return "bitcast" if new == old else "trunc"


class LLVMValue(NamedTuple):
    """An operand in LLVM's text: a register's name or a literal, with its type."""

    text: str
    dtype: str
    is_vector: bool = False

    @property
    def is_constant(self) -> bool:
        return self.text[0] not in "%@"


def constant(value: Any, dtype: str) -> LLVMValue:
    """A number as a literal operand."""
    if dtype[0] == "f":
        return LLVMValue("0x" + struct.pack(">d", value).hex(), dtype)
    return LLVMValue(str(bool(value)).lower() if dtype == BOOL else str(int(value)), dtype)


def integer(value: int) -> LLVMValue:
    """An index or a count as a literal operand."""
    return constant(value, INDEX)


TRUE = constant(True, BOOL)


class Instructions:
    """Writes straight-line code. An operation gives a vector if any of its operands is one."""

    def __init__(self, width: int, declarations: dict[str, str]) -> None:
        self.width, self.declarations = width, declarations
        self.lines: list[str] = []
        self.block = "entry"
        self._names = itertools.count()
        self._in_block: dict[str, str] = {}

    def type(self, dtype: str, is_vector: bool) -> str:
        """LLVM's type for a scalar or a vector of this dtype."""
        return f"<{self.width} x {scalar_type(dtype)}>" if is_vector else scalar_type(dtype)

    def typed(self, value: LLVMValue) -> str:
        """An operand's type and text, as in "double %v3"."""
        return f"{self.type(value.dtype, value.is_vector)} {value.text}"

    def name(self, prefix: str = "%v") -> str:
        """A new name for a register or a label."""
        return f"{prefix}{next(self._names)}"

    def emit(self, text: str, dtype: str, is_vector: bool, pure: bool = True) -> LLVMValue:
        """Add an instruction, unless it is pure and this block has it already."""
        if not pure or (name := self._in_block.get(text)) is None:
            name = self._in_block[text] = self.name()
            self.lines.append(f"{name} = {text}")
        return LLVMValue(name, dtype, is_vector)

    def vector(self, value: LLVMValue, wanted: bool = True) -> LLVMValue:
        """Broadcast a scalar to every lane, if that is `wanted`. A vector is left as it is."""
        if value.is_vector or not wanted:
            return value
        if value.is_constant:
            return LLVMValue(
                value.text if value.text == "undef" else f"splat ({self.typed(value)})",
                value.dtype,
                True,
            )
        kind = self.type(value.dtype, True)
        first = self.emit(
            f"insertelement {kind} poison, {self.typed(value)}, i64 0", value.dtype, True
        )
        return self.shuffled(first, [0] * self.width)

    def constant_vector(self, dtype: str, values: Sequence[int]) -> LLVMValue:
        """A constant vector of integers."""
        return LLVMValue(
            "<" + ", ".join(f"{scalar_type(dtype)} {v}" for v in values) + ">", dtype, True
        )

    def shuffled(self, value: LLVMValue, order: Sequence[int]) -> LLVMValue:
        """A vector with its lanes in another order."""
        places = (
            self.typed(self.constant_vector("i32", order))
            if any(order)
            else f"<{self.width} x i32> zeroinitializer"
        )
        return self.emit(
            f"shufflevector {self.typed(value)}, {self.type(value.dtype, True)} poison, {places}",
            value.dtype,
            True,
        )

    def lane(self, value: LLVMValue, lane: int) -> LLVMValue:
        """One entry of a vector."""
        return self.emit(f"extractelement {self.typed(value)}, i64 {lane}", value.dtype, False)

    def call(self, name: str, like: LLVMValue | None, *args: LLVMValue) -> LLVMValue:
        """Call a function whose result has the type of `like`, or is void if that is `None`."""
        kind = "void" if like is None else self.type(like.dtype, like.is_vector)
        if name not in self.declarations:
            kinds = ", ".join(self.type(each.dtype, each.is_vector) for each in args)
            self.declarations[name] = f"declare {kind} @{name}({kinds})"
        text = f"call {kind} @{name}({', '.join(map(self.typed, args))})"
        if like is None:
            self.lines.append(text)
            return args[0]
        return self.emit(text, like.dtype, like.is_vector, pure=False)

    def reduce_lanes(self, op: str, value: LLVMValue) -> LLVMValue:
        """Combine the lanes of a vector into a scalar, by the operation `op`."""
        for shift in (1 << k for k in range(self.width.bit_length() - 1)):
            value = self.apply(
                op, value, self.shuffled(value, [k ^ shift for k in range(self.width)])
            )
        return self.lane(value, 0)

    def suffix(self, value: LLVMValue) -> str:
        """The suffix for a value's type in the name of an intrinsic, as in "v4f64"."""
        name = value.dtype if value.dtype[0] == "f" else scalar_type(value.dtype)
        return f"v{self.width}{name}" if value.is_vector else name

    def apply(self, op: str, *args: LLVMValue) -> LLVMValue:
        """An arithmetic operation."""
        is_vector = any(each.is_vector for each in args)
        if is_vector:
            args = tuple(map(self.vector, args))
        a, b = args[0], args[-1]
        column = _COLUMNS[b.dtype[0]]
        if op in _BINARY:
            return self.emit(f"{_BINARY[op][column]} {self.typed(a)}, {b.text}", a.dtype, is_vector)
        if op == "select":
            return self.emit(f"select {', '.join(map(self.typed, args))}", b.dtype, is_vector)
        if op in _COMPARISONS:
            return self.emit(
                f"{_COMPARISONS[op][column]} {self.typed(a)}, {b.text}", BOOL, is_vector
            )
        if op == "neg":
            return self.emit(f"fneg {self.typed(a)}", a.dtype, is_vector)
        if name := _INTRINSICS[op][column]:
            return self.call(f"llvm.{name}.{self.suffix(a)}", a, *args)
        return self._float_max_or_min(op, *((b, a) if b.is_constant else (a, b)))

    def _float_max_or_min(self, op: str, a: LLVMValue, b: LLVMValue) -> LLVMValue:
        """`max` or `min` of floats. LLVM's own also orders the zeros, at twice the cost.

        A comparison with NaN picks `b`, so only `a` needs a test. A constant is never NaN here.
        """
        chosen = self.apply("select", self.apply("lt", *((b, a) if op == "max" else (a, b))), a, b)
        return chosen if a.is_constant else self.apply("select", self.apply("ne", a, a), a, chosen)

    def cast(self, op: str, value: LLVMValue, dtype: str) -> LLVMValue:
        """Change a value's dtype. `op` is "convert" to keep its value, or "bitcast" its bits."""
        if value.dtype == dtype:
            return value
        instruction = _conversion(value.dtype, dtype) if op == "convert" else op
        text = f"{instruction} {self.typed(value)} to {self.type(dtype, value.is_vector)}"
        return self.emit(text, dtype, value.is_vector)

    def bits(self, mask: LLVMValue) -> LLVMValue:
        """A boolean mask as an integer, with a bit for each lane."""
        if mask.is_vector:
            mask = self.emit(
                f"bitcast {self.typed(mask)} to i{self.width}", f"u{self.width}", False
            )
        return self.cast("convert", mask, INDEX)

    def mask(self, bits: LLVMValue) -> LLVMValue:
        """The inverse of `bits`."""
        own = self.cast("convert", bits, f"u{self.width}")
        return self.emit(f"bitcast {self.typed(own)} to {self.type(BOOL, True)}", BOOL, True)

    def any(self, mask: LLVMValue) -> LLVMValue:
        """Whether a mask is true in some lane."""
        return self.apply("ne", self.bits(mask), constant(0, INDEX)) if mask.is_vector else mask
