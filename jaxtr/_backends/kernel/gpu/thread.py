"""The program of one thread: it takes members in turn, and runs each through every stage."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from jaxtr._backends.kernel.compiler import Kernel
from jaxtr._backends.kernel.gpu.memory import WARP, ThreadMemory
from jaxtr._backends.kernel.gpu.writer import ThreadWriter
from jaxtr._backends.kernel.ir.nodes import INDEX
from jaxtr._backends.kernel.ir.statements import Buffer
from jaxtr._backends.kernel.printing.addressing import LinearOffset
from jaxtr._backends.kernel.printing.expressions import Expressions
from jaxtr._backends.kernel.printing.instructions import LLVMValue, constant, integer
from jaxtr._backends.kernel.printing.printer import Printer
from jaxtr._records.status import Status

NAME = "jaxtr_solve"
# The denormals of float32 are flushed, as on a CPU, which also makes division quicker.
ATTRIBUTES = 'nounwind "denormal-fp-math-f32"="preserve-sign,preserve-sign"'


class CompiledStage(NamedTuple):
    """A compiled loop, and where its inputs come from."""

    kernel: Kernel
    sources: Sequence[int]
    """For each of the kernel's inputs, the number of the call's buffer that it is read from."""
    status: int | None
    """The input that must be `RUNNING` for the stage to run, or `None` if it always runs."""


class CompiledModule(NamedTuple):
    """A module of LLVM's text. Its kernel takes the `used` buffers, and then the workspace."""

    text: str
    used: list[int]
    workspace_bytes: int
    """The bytes of workspace that each thread needs."""


class ThreadPrinter:
    """Prints a thread's program. The buffers of the call are its operands, and then its results."""

    def __init__(
        self, stages: Sequence[CompiledStage], shape: Sequence[int], levels: Sequence
    ) -> None:
        """`shape` is that of the batch, and `levels` has those of its axes that map each buffer."""
        self._stages, self._shape, self._levels = stages, shape, levels
        self._results = range(len(levels) - len(stages[0].kernel.outputs), len(levels))
        self._out = ThreadWriter({})
        functions = (each for stage in stages for each in stage.kernel.functions.values())
        self._memory = ThreadMemory(self._out, functions)

    def program(self) -> CompiledModule:
        """Print the module. Its threads stride over the batch, so any number of blocks will do."""
        out, memory, size = self._out, self._memory, integer(math.prod(self._shape))
        lane, block, blocks = map(self._special_register, ("tid", "ctaid", "nctaid"))
        first = out.apply("add", out.apply("mul", block, integer(WARP)), lane)
        threads, top = out.apply("mul", blocks, integer(WARP)), len(out.lines)

        def solve(carried: list[LLVMValue]) -> tuple[LLVMValue, list[LLVMValue]]:
            for stage in self._stages:
                self._run_if_wanted(stage, carried[0])
            following = out.apply("add", carried[0], threads)
            return out.apply("lt", following, size), [following]

        out.only_if(out.apply("lt", first, size), [first], lambda: out.repeat([first], solve))
        used = sorted(memory.used)
        parameters = "".join(
            f"ptr noalias {'' if k in self._results else 'readonly '}%buffer{k}, " for k in used
        )
        head = f"define ptx_kernel void @{NAME}({parameters}ptr noalias %workspace) {ATTRIBUTES} {{"
        out.lines[top:top] = memory.arenas(block, lane)
        lines = head, "entry:", *memory.preamble, *out.lines, "ret void", "}"
        text = "\n".join([*lines, *out.declarations.values(), ""])
        return CompiledModule(text, used, memory.workspace_bytes)

    def _special_register(self, register: str) -> LLVMValue:
        """Read a special register of PTX, such as the thread's number in its block."""
        value = self._out.call(f"llvm.nvvm.read.ptx.sreg.{register}.x", constant(0, "u32"))
        return self._out.cast("convert", value, INDEX)

    def _in_call(self, like: Buffer, number: int, member: LLVMValue) -> tuple[Buffer, LLVMValue]:
        """A buffer of the call, and the member's row in it."""
        out, shape, levels, row = self._out, self._shape, self._levels[number], integer(0)
        buffer = replace(like, space="shared", place=number)
        if len(levels) == len(shape):
            return buffer, member
        for level in levels:
            length, inner = integer(shape[level]), integer(math.prod(shape[level + 1 :]))
            position = out.apply("rem", out.apply("div", member, inner), length)
            row = out.apply("add", out.apply("mul", row, length), position)
        return buffer, row

    def _run_if_wanted(self, stage: CompiledStage, member: LLVMValue) -> None:
        """Print a stage, which a member skips, keeping its earlier results, unless `RUNNING`."""
        if stage.status is None:
            self._run(stage, member)
            return
        handed = zip(stage.kernel.outputs, self._results, stage.sources, strict=False)
        for like, result, source in handed:
            if source != result:
                to, earlier = (self._in_call(like, each, member) for each in (result, source))
                self._memory.move(*to, *earlier)
        buffer, row = self._in_call(
            stage.kernel.inputs[stage.status], stage.sources[stage.status], member
        )
        status = self._memory.load(buffer, LinearOffset(row))
        wanted = self._out.apply("eq", status, constant(Status.RUNNING, status.dtype))
        self._out.only_if(wanted, [], partial(self._run, stage, member))

    def _run(self, stage: CompiledStage, member: LLVMValue) -> list[LLVMValue]:
        out, memory, kernel = self._out, self._memory, stage.kernel
        needed = kernel.needed
        for buffer, source in zip(kernel.inputs, stage.sources, strict=True):
            if buffer.space == "shared":
                buffer.place = source
            elif buffer in needed:
                memory.move(buffer, None, *self._in_call(buffer, source, member))

        def call(name: str) -> LLVMValue:
            return Printer(Expressions(kernel.functions[name], memory)).print()

        running = call("start")
        if "iterate" in kernel.functions:
            out.only_if(running, [], lambda: out.repeat([], lambda _: (call("iterate"), [])))
            call("finish")
        for buffer, result in zip(kernel.outputs, self._results, strict=True):
            memory.move(*self._in_call(buffer, result, member), buffer, None)
        return []
