"""Launching a kernel on a GPU from a JAX program. No other file knows how XLA launches PTX.

The PTX travels inside the program, in the custom call that XLA has for that purpose
(`xla/service/gpu/kernel_call.cc`). XLA loads it, and launches it on its own stream with the
operands and then the results as arguments. So there is no handler, and JAX's cache on disk holds
the whole. The public `jax.executor.ptx_kernel` ends in the same launch, but came after JAX 0.12.1.
"""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtr._backends.kernel import compiler
from jaxtr._backends.kernel.gpu.memory import WARP
from jaxtr._backends.kernel.gpu.thread import NAME, CompiledModule, CompiledStage, ThreadPrinter
from jaxtr._backends.kernel.printing import codegen
from jaxtr._backends.kernel.translation.values import Unsupported
from jaxtr._backends.loop import Batch, Stages

TARGET = "__gpu$xla.gpu.ptx"
# The target is private to XLA, so it is used only with the versions of JAX known to have it.
KNOWN_JAX = (0, 10), (0, 11), (0, 12)
# The driver compiles PTX for its own card, if that is this one or later.
OLDEST_CARD = codegen.Processor("nvptx64-nvidia-cuda", "sm_60", "", vector_bits=0, level=1)
# A kernel's arguments may take 4 KiB.
MAX_BUFFERS = 500
# A few times the threads that a large card holds at once, and the memory that all may take.
MAX_THREADS, MAX_WORKSPACE = 2**18, 2**30
# A member that needs more bytes than this would leave too few threads to use a card.
MAX_MEMBER = 2**18
# A longer program would take minutes to assemble, and its spilled registers could fill the stack.
MAX_LINES = 50_000


def launch(stages: Stages, batch: Batch) -> list[Array]:
    """Run every stage for every member in one launch. The outputs must not be complex."""
    if jax.__version_info__[:2] not in KNOWN_JAX:
        raise Unsupported(f"a GPU under JAX {jax.__version__}")
    operands, levels = zip(*compiler.real_parts(batch), strict=True)
    results = [jax.ShapeDtypeStruct(batch.shape + o.shape, o.dtype) for o in stages[0].outputs]
    levels += (range(len(batch.axes)),) * len(results)
    program = ThreadPrinter(_compiled(stages, batch, len(operands)), batch.shape, levels).program()
    if program.workspace_bytes > MAX_MEMBER:
        raise Unsupported(f"a member of {program.workspace_bytes:,} bytes in a GPU's thread")
    if program.text.count("\n") > MAX_LINES:
        raise Unsupported(f"over {MAX_LINES:,} operations in a GPU's thread")
    if len(program.used) > MAX_BUFFERS:
        raise Unsupported(f"over {MAX_BUFFERS} arrays on a GPU")

    room = max(program.workspace_bytes, 8)
    blocks = math.ceil(min(batch.size, MAX_THREADS, MAX_WORKSPACE // room) / WARP)
    workspace = jax.ShapeDtypeStruct((blocks * WARP * room,), np.uint8)
    read = [operands[number] for number in program.used if number < len(operands)]
    written = iter(call(program, blocks, read, [*(r for r in results if r.size), workspace]))
    return [next(written) if each.size else jnp.zeros(each.shape, each.dtype) for each in results]


def _compiled(stages: Stages, batch: Batch, operands: int) -> list[CompiledStage]:
    """Compile each stage. A later one reads the outputs of the one before from the results."""
    mapped = [bool(batch.levels(place)) for place in range(len(batch.inputs))]
    compiled = []
    for order, loop in enumerate(stages):
        handed = len(loop.outputs) if order else 0
        kernel = compiler.compiled(loop, [True] * handed + mapped, lanes=1)
        sources = [*range(operands, operands + handed), *range(operands)]
        compiled.append(CompiledStage(kernel, sources, loop.status if loop.resumes else None))
    return compiled


def ptx(program: CompiledModule) -> str:
    """A program in NVIDIA's portable assembly."""
    return codegen.assembly(program.text, OLDEST_CARD)


def call(
    program: CompiledModule, blocks: int, operands: Sequence, results: Sequence
) -> Sequence[Array]:
    """Launch a program in `blocks` blocks of one warp each."""
    sizes = {"grid_x": blocks, "block_x": WARP, "shared_mem_bytes": 0}
    sizes |= dict.fromkeys(("grid_y", "grid_z", "block_y", "block_z"), 1)
    numbers = {name: np.int32(size) for name, size in sizes.items()}
    return jax.ffi.ffi_call(TARGET, results)(
        *operands, name=NAME, kernel_type="ptx", kernel_data=ptx(program), **numbers
    )
