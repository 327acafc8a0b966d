"""The instructions in which a GPU's thread differs from a CPU's."""

from collections.abc import Callable, Sequence
from typing import Any

from jaxtr._backends.kernel.gpu.routines import ROUTINES
from jaxtr._backends.kernel.ir.graph import Graph
from jaxtr._backends.kernel.ir.nodes import Node
from jaxtr._backends.kernel.ir.passes import ordered
from jaxtr._backends.kernel.printing.addressing import Addressing
from jaxtr._backends.kernel.printing.expressions import Expressions
from jaxtr._backends.kernel.printing.instructions import LLVMValue
from jaxtr._backends.kernel.printing.printer import Printer
from jaxtr._backends.kernel.printing.writer import Writer
from jaxtr._backends.kernel.translation.values import Unsupported

# `ptxas` unrolls loops, so that their loads overlap. For longer ones that only makes it slow.
MAX_UNROLLED_LINES = 12


class ThreadWriter(Writer):
    """A `Writer` for a GPU's thread, which has no vectors and no C library."""

    def __init__(self, declarations: dict[str, str], is_hot: bool = False) -> None:
        super().__init__(1, declarations)
        self._is_hot = is_hot
        """Whether this line is in a counted loop or a routine, where speed outweighs length."""

    def count(self, *args: Any) -> list[LLVMValue]:  # type: ignore[override]
        outer, self._is_hot = self._is_hot, True
        totals = super().count(*args)
        self._is_hot = outer
        return totals

    def apply(self, op: str, *args: LLVMValue) -> LLVMValue:
        dtype = args[0].dtype
        # LLVM would take a remainder from a rounded quotient, which is not exact.
        if op == "rem" and dtype[0] == "f":
            doubles = [self.cast("convert", each, "f64") for each in args]
            return self.cast("convert", self.call_c("fmod", *doubles), dtype)
        # A division or root of doubles is dozens of instructions, and a constrained step has
        # hundreds of them. So outside hot code each is a call.
        if op in ("div", "sqrt") and dtype == "f64" and not self._is_hot:
            return self._called(op, lambda *x: x[0].graph.apply(op, *x), args)
        return super().apply(op, *args)

    def _loop_hint(self, length: int) -> str:
        if length <= MAX_UNROLLED_LINES:
            return ""
        self.declarations["!0"] = '!0 = distinct !{!0, !{!"llvm.loop.unroll.disable"}}'
        return ", !llvm.loop !0"

    def call_c(self, name: str, *args: LLVMValue) -> LLVMValue:
        """Call the routine that stands for a C function."""
        if name not in ROUTINES:
            raise Unsupported(f"{name.removeprefix('scipy.')} on a GPU")
        return self._called(name.replace(".", "_"), ROUTINES[name], args)

    def _called(
        self, name: str, routine: Callable[..., Node], args: Sequence[LLVMValue]
    ) -> LLVMValue:
        """Call a routine of doubles, which is printed as a function at its first use."""
        if (own := f"own_{name}") not in self.declarations:
            graph, out = Graph(), ThreadWriter(self.declarations, is_hot=True)
            given = {graph.parameter("f64"): LLVMValue(f"%x{k}", "f64") for k in range(len(args))}
            scope = Expressions(ordered({}, [], routine(*given), 1), Addressing(out))
            scope.values |= given
            result = out.typed(Printer(scope).print())
            parameters = ", ".join(map(out.typed, given.values()))
            head = f"define internal double @{own}({parameters}) nounwind noinline {{"
            self.declarations[own] = "\n".join([head, "entry:", *out.lines, f"ret {result}", "}"])
        return self.call(own, args[0], *args)
