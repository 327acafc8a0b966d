"""The text of a function: its branches, its loops and its calls to C."""

from collections.abc import Callable, Sequence

from jaxtr._backends.kernel.ir.nodes import INDEX
from jaxtr._backends.kernel.printing.instructions import Instructions, LLVMValue, constant


class Writer(Instructions):
    """Writes control flow too. A body is a callback that writes its code and returns its values."""

    def enter(self, label: str) -> None:
        """Begin a block."""
        self.lines.append(f"{label}:")
        self.block, self._in_block = label, {}

    def phi(self, name: str, *incoming: tuple[LLVMValue, str]) -> str:
        """The instruction that gives `name` the value of whichever block came before."""
        kind = self.type(*incoming[0][0][1:])
        return f"{name} = phi {kind} " + ", ".join(f"[{v.text}, %{block}]" for v, block in incoming)

    def only_if(
        self,
        test: LLVMValue,
        otherwise: list[LLVMValue],
        body: Callable[[], list[LLVMValue]],
        rare: bool = False,
    ) -> list[LLVMValue]:
        """Write an `if`: the values of `body` where the test holds, and else `otherwise`."""
        before, inside, after = self.block, self.name("if"), self.name("after")
        odds = ', !prof !{!"branch_weights", i32 1, i32 1000}' if rare else ""
        self.lines.append(f"br i1 {test.text}, label %{inside}, label %{after}{odds}")
        self.enter(inside)
        values = [
            self.vector(new, old.is_vector) for new, old in zip(body(), otherwise, strict=True)
        ]
        last = self.block
        self.lines.append(f"br label %{after}")
        self.enter(after)
        merged = [each._replace(text=self.name()) for each in otherwise]
        for each, old, new in zip(merged, otherwise, values, strict=True):
            self.lines.append(self.phi(each.text, (old, before), (new, last)))
        return merged

    def interleaved(self, strands: Sequence[Callable[[], None]]) -> None:
        """Write some independent strands of code, with their instructions evenly mixed."""
        top, block, placed = len(self.lines), self.block, []
        for strand in strands:
            first, self._in_block = len(self.lines), {}
            strand()
            own = self.lines[first:]
            placed += [(place / len(own), line) for place, line in enumerate(own)]
        if self.block == block and len(strands) > 1:
            self.lines[top:] = [line for _, line in sorted(placed, key=lambda each: each[0])]

    def repeat(
        self,
        first: list[LLVMValue],
        body: Callable[[list[LLVMValue]], tuple[LLVMValue, list[LLVMValue]]],
    ) -> list[LLVMValue]:
        """Write a do-while loop. `body` returns whether to go on, and the next values."""
        before, inside, after = self.block, self.name("loop"), self.name("after")
        self.lines.append(f"br label %{inside}")
        self.enter(inside)
        top, carried = len(self.lines), [each._replace(text=self.name()) for each in first]
        again, values = body(carried)
        values = [self.vector(new, old.is_vector) for new, old in zip(values, first, strict=True)]
        triples = zip(carried, first, values, strict=True)
        self.lines[top:top] = [
            self.phi(c.text, (a, before), (b, self.block)) for c, a, b in triples
        ]
        hint = self._loop_hint(len(self.lines) - top)
        self.lines.append(f"br i1 {again.text}, label %{inside}, label %{after}{hint}")
        self.enter(after)
        return values

    def _loop_hint(self, length: int) -> str:
        """The metadata for the back edge of a loop of `length` lines. A CPU needs none."""
        return ""

    def count(
        self,
        start: LLVMValue,
        stop: LLVMValue,
        step: int,
        first: list[LLVMValue],
        body: Callable[[LLVMValue, list[LLVMValue]], list[LLVMValue]],
    ) -> list[LLVMValue]:
        """Fold `body` over a range that is not empty."""

        def iterate(carried: list[LLVMValue]) -> tuple[LLVMValue, list[LLVMValue]]:
            values = body(carried[0], carried[1:])
            following = self.emit(f"add nuw nsw i64 {carried[0].text}, {step}", INDEX, False)
            return self.apply("lt", following, stop), [following, *values]

        return self.repeat([start, *first], iterate)[1:]

    def call_c(self, name: str, *args: LLVMValue) -> LLVMValue:
        """Call a C function of doubles. SciPy's take a further flag, which is always 0."""
        return self.call(name, args[0], *args, *[constant(0, "i32")] * name.startswith("scipy."))

    def call_in_each_lane(self, name: str, *args: LLVMValue) -> LLVMValue:
        """Call a C function on each lane of some vectors, through a wrapper defined once."""
        helper, kind = f"lanes.{name}", self.type("f64", True)
        if helper not in self.declarations:
            inner, total = Writer(self.width, self.declarations), LLVMValue("poison", "f64", True)
            own = [LLVMValue(f"%x{place}", "f64", True) for place in range(len(args))]
            for lane in range(self.width):
                value = inner.call_c(name, *(inner.lane(each, lane) for each in own))
                text = f"insertelement {self.typed(total)}, double {value.text}, i64 {lane}"
                total = inner.emit(text, "f64", True)
            head = f"define private {kind} @{helper}({', '.join(map(self.typed, own))}) nounwind {{"
            self.declarations[helper] = "\n".join(
                [head, *inner.lines, f"ret {self.typed(total)}", "}"]
            )
        return self.call(helper, args[0], *args)
