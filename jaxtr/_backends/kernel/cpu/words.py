"""Writing the runtime in Python: a thin layer over llvmlite's builder, with a single type.

Every value is a 64-bit word, addresses included. A `ctypes.Structure` gives a record's layout, so
that Python and the native code cannot disagree on it.
"""

import contextlib
import ctypes
import inspect
from collections.abc import Callable, Iterator
from typing import Any

from llvmlite import ir

WORD = ir.IntType(64)


def _operator(name: str) -> Callable[["Word", Any], "Word"]:
    def method(self: "Word", other: Any) -> "Word":
        builder, operands = self.code.builder, (self.value, self.code.word(other).value)
        if name.isalpha() or name.endswith("_"):
            return Word(self.code, getattr(builder, name)(*operands))
        return Word(self.code, builder.zext(builder.icmp_signed(name, *operands), WORD))

    return method


class Word:
    """An integer or an address. Zero is false."""

    def __init__(self, code: "Code", value: Any) -> None:
        self.code, self._value = code, value

    @property
    def value(self) -> Any:
        return self._value

    __add__, __sub__, __mul__ = map(_operator, ("add", "sub", "mul"))
    __and__, __or__, __xor__, __lshift__, __rshift__ = map(
        _operator, ("and_", "or_", "xor", "shl", "lshr")
    )
    __lt__, __gt__, __ge__, equals, differs = map(_operator, ("<", ">", ">=", "==", "!="))

    def __call__(self, *args: Any) -> "Word":
        """Call the function at this address."""
        kind = ir.FunctionType(WORD, [WORD] * len(args)).as_pointer()
        return self.code.call(self.code.builder.inttoptr(self.value, kind), *args)

    def at(self, index: Any = 0, size: int = 8) -> "LValue":
        """An entry of the array at this address."""
        address = self + self.code.word(index) * size
        kind = ir.IntType(8 * size).as_pointer()
        return LValue(self.code, self.code.builder.inttoptr(address.value, kind))

    def record(self, layout: type[ctypes.Structure]) -> Any:
        """The record at this address."""
        return Record(Word(self.code, self.value), layout)


class LValue(Word):
    """A variable, or a location in memory. It is loaded anew at each use."""

    @property
    def value(self) -> Any:
        return self.code.builder.zext(self.code.builder.load(self._value), WORD)

    def read(self) -> Word:
        """Load the value now, so that later assignments do not change it."""
        return Word(self.code, self.value)

    def set(self, value: Any) -> None:
        """Assign a value."""
        builder = self.code.builder
        narrowed = builder.trunc(self.code.word(value).value, self._value.type.pointee)
        builder.store(narrowed, self._value)

    def add_atomically(self, value: Any) -> Word:
        """Add a value atomically, and return the old one."""
        term = self.code.word(value).value
        return Word(self.code, self.code.builder.atomic_rmw("add", self._value, term, "seq_cst"))

    def read_atomically(self) -> Word:
        """Load a value that another thread may have set."""
        return Word(self.code, self.code.builder.load_atomic(self._value, "acquire", 8))


class Record:
    """A struct in memory. A field is an `LValue`, or for an array its address, or a `Record`."""

    def __init__(self, address: Word, layout: type[ctypes.Structure]) -> None:
        self.address, self._layout = address, layout

    def __getattr__(self, name: str) -> Any:
        field, kind = getattr(self._layout, name), dict(self._layout._fields_)[name]  # type: ignore[arg-type]
        start = self.address + field.offset
        if issubclass(kind, ctypes.Structure):
            return start.record(kind)
        return start if issubclass(kind, ctypes.Array) else start.at(0, field.size)


class Code:
    """An LLVM module under construction, and the statements to write its functions with."""

    def __init__(self) -> None:
        self.module = ir.Module()
        self.builder: Any = None

    def word(self, value: Any) -> Word:
        """A number, a record or a function as a word."""
        if isinstance(value, ir.GlobalValue):
            return Word(self, self.builder.ptrtoint(value, WORD))
        if isinstance(value, Record):
            return value.address
        return value if isinstance(value, Word) else Word(self, WORD(value))

    def call(self, function: Any, *args: Any) -> Word:
        """Call a function of this module, or one that is named and that the linker will find."""
        if isinstance(name := function, str):
            kind = ir.FunctionType(WORD, [WORD] * len(args))
            function = self.module.globals.get(name) or ir.Function(self.module, kind, name)
        return Word(self, self.builder.call(function, [self.word(each).value for each in args]))

    def define(self, body: Callable[..., Any]) -> None:
        """Make a native function of `body(code, *words)`, under the same name."""
        kind = ir.FunctionType(WORD, [WORD] * (len(inspect.signature(body).parameters) - 1))
        function = ir.Function(self.module, kind, body.__name__)
        function.attributes.add("nounwind")
        self.builder = ir.IRBuilder(function.append_basic_block())
        self.leave(body(self, *(Word(self, each) for each in function.args)))

    def leave(self, value: Any = None) -> None:
        """Return from the function."""
        self.builder.ret(self.word(0 if value is None else value).value)

    def _stack_words(self, words: int) -> Any:
        """Allocate so many words on the stack."""
        with self.builder.goto_entry_block():
            return self.builder.alloca(WORD, words)

    def variable(self, value: Any) -> LValue:
        """A local variable."""
        place = LValue(self, self._stack_words(1))
        place.set(value)
        return place

    def local(self, layout: type[ctypes.Structure], **fields: Any) -> Any:
        """A record on the stack, with some fields set."""
        pointer = self._stack_words(ctypes.sizeof(layout) // 8)
        record = Word(self, self.builder.ptrtoint(pointer, WORD)).record(layout)
        for name, value in fields.items():
            getattr(record, name).set(value)
        return record

    def select(self, test: Word, if_true: Any, if_false: Any) -> Word:
        """One of two values."""
        operands = self._truth(test), self.word(if_true).value, self.word(if_false).value
        return Word(self, self.builder.select(*operands))

    def lowest_bit(self, bits: Word) -> Word:
        """The place of the first bit that is set."""
        return Word(self, self.builder.cttz(bits.value, ir.IntType(1)(1)))

    def _truth(self, test: Word) -> Any:
        return self.builder.icmp_signed("!=", test.value, WORD(0))

    def when(self, test: Word) -> contextlib.AbstractContextManager:
        """A context whose code runs only if `test` is not zero."""
        return self.builder.if_then(self._truth(test))

    @contextlib.contextmanager
    def repeat(self, test: Callable[[], Word]) -> Iterator[None]:
        """A context whose code is repeated while `test()` is not zero."""
        head, body, after = (self.builder.append_basic_block() for _ in range(3))
        self.builder.branch(head)
        self.builder.position_at_end(head)
        self.builder.cbranch(self._truth(test()), body, after)
        self.builder.position_at_end(body)
        yield
        self.builder.branch(head)
        self.builder.position_at_end(after)

    @contextlib.contextmanager
    def each(self, count: Word) -> Iterator[Word]:
        """A context whose code runs for each index in `range(count)`."""
        index = self.variable(0)
        with self.repeat(lambda: index < count):
            yield index.read()
            index.set(index + 1)
