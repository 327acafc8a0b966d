"""Calling a kernel from a JAX program: its operands, and the transfers to and from its lanes."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace

import jax
import numpy as np
from jax import Array, lax

from jaxtr._backends.kernel.compiler import Kernel, real_parts
from jaxtr._backends.kernel.cpu import plans
from jaxtr._backends.kernel.ir.nodes import DTYPES, INDEX
from jaxtr._backends.kernel.ir.statements import Buffer
from jaxtr._backends.kernel.printing.addressing import Addressing
from jaxtr._backends.kernel.printing.expressions import Expressions
from jaxtr._backends.kernel.printing.instructions import TRUE, LLVMValue
from jaxtr._backends.kernel.printing.printer import Printer
from jaxtr._backends.kernel.printing.writer import Writer
from jaxtr._backends.loop import Batch, Loop
from jaxtr._records.status import Status

# Stands for an operand's number where there is no such operand.
NONE = -1
# A function is given the three spaces of a `Buffer`, and a bit for each lane that holds a member.
# It returns a bit of its flag for each lane.
PARAMETERS = "ptr noalias %member, ptr noalias %scratch, ptr %shared, i64 %active"
# Without a frame pointer LLVM does not align the stack, and a spilled vector spans two cache lines.
ATTRIBUTES = 'nounwind "frame-pointer"="all"'


def printed(kernel: Kernel, width: int) -> str:
    """The kernel as a module of LLVM's text, with vectors of `width` entries."""
    declarations: dict[str, str] = {}
    lines = []
    for name, function in kernel.functions.items():
        memory = Addressing(out := Writer(width, declarations))
        active = out.mask(LLVMValue("%active", INDEX)) if kernel.lanes > 1 else TRUE
        flag = Printer(Expressions(function, memory), active).print()
        bits = out.bits(out.vector(flag, kernel.lanes > 1))
        head = f"define i64 @{name}({PARAMETERS}) {ATTRIBUTES} {{"
        lines += [head, "entry:", *memory.preamble, *out.lines, f"ret i64 {bits.text}", "}"]
    return "\n".join([*lines, *declarations.values(), ""])


def _transfer(run: Buffer, buffer: int = NONE, rows: int = NONE, blank: int = 0) -> list[int]:
    """The fields of a `queue.Transfer` for the entries of `run`."""
    return [run.size, DTYPES[run.dtype].itemsize, run.place, buffer, rows, blank]


def _listed(transfers: Iterable[list[int]]) -> np.ndarray:
    """Some transfers as one array, without the empty ones, and ended by a count of zero."""
    return np.array([*(each for each in transfers if each[0]), [0] * 6], np.int64)


def _between_blocks(kernel: Kernel, *readers: str) -> np.ndarray:
    """The transfers of all that some functions read of a block, with adjacent buffers joined."""
    needed = {b for name in readers for b in kernel.read.get(name, ()) if b.space == "member"}
    runs: list[Buffer] = []
    end = None
    for buffer in sorted(needed, key=lambda each: (each.place, each.size)):
        if end == (buffer.place, buffer.dtype[1:]):
            runs[-1].size += buffer.size
        else:
            runs.append(replace(buffer))
        end = buffer.place + buffer.bytes(kernel.lanes), buffer.dtype[1:]
    return _listed(map(_transfer, runs))


def _rows(batch: Batch, levels: Sequence[int]) -> Array:
    """Each member's row in an input that only some of the axes map."""
    shape = [batch.shape[level] for level in levels]
    rows = lax.iota(np.int32, math.prod(shape)).reshape(shape)
    return lax.broadcast_in_dim(rows, batch.shape, levels)


def _inputs(kernel: Kernel, batch: Batch) -> tuple[list[Array], np.ndarray]:
    """The operands of the call, and the transfers that read each member's rows of them."""
    split = real_parts(batch)
    operands, rows = [part for part, _ in split], {tuple(range(len(batch.axes))): NONE}
    needed, transfers = kernel.needed, []
    for number, (buffer, (_, levels)) in enumerate(zip(kernel.inputs, split, strict=True)):
        if levels and buffer in needed:
            if levels not in rows:
                rows[levels] = len(operands)
                operands.append(_rows(batch, levels))
            transfers.append(_transfer(buffer, number, rows[levels]))
    return operands, _listed(transfers)


def _blank(buffer: Buffer, is_status: bool) -> int:
    """The bits of an output for a member that Ctrl-C has stopped: `STOPPED`, NaN or zero."""
    return Status.STOPPED.value if is_status else -(buffer.dtype[0] == "f")


def launch(kernel: Kernel, width: int, loop: Loop, batch: Batch, threads: int) -> list[Array]:
    """Run a kernel on a batch, in at most `threads` threads. The outputs must not be complex."""
    (operands, reading), wanted, aliases = _inputs(kernel, batch), NONE, {}
    if (earlier := loop.resumption(batch.inputs)) is not None:
        wanted = len(operands)
        aliases = {wanted + 1 + place: place for place in range(len(loop.outputs))}
        operands += [earlier.wanted, *earlier.outputs]
    writing = (
        _transfer(buffer, len(operands) + place, blank=_blank(buffer, place == loop.status))
        for place, buffer in enumerate(kernel.outputs)
    )
    transfers = {
        "reading": reading,
        "beginning": _between_blocks(kernel, "iterate", "finish"),
        "ending": _between_blocks(kernel, "finish"),
        "writing": _listed(writing),
    }
    key = plans.register(
        printed(kernel, width),
        list(kernel.functions),
        transfers,
        lanes=kernel.lanes,
        block_bytes=kernel.block_bytes,
        scratch_bytes=kernel.scratch_bytes,
        members=batch.size,
        threads=threads,
        wanted=wanted,
    )
    # A later stage is compiled only if some member reaches it.
    if earlier is None:
        plans.make_ready(key)
    shapes = [jax.ShapeDtypeStruct(batch.shape + each.shape, each.dtype) for each in loop.outputs]
    call = jax.ffi.ffi_call(plans.TARGET, shapes, input_output_aliases=aliases)
    return list(call(*operands, plan=np.int64(key)))
