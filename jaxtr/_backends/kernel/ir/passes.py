"""The passes, in the order in which they run."""

from collections.abc import Sequence

from jaxtr._backends.kernel.ir import analysis
from jaxtr._backends.kernel.ir.loops import Ordering
from jaxtr._backends.kernel.ir.nodes import Node
from jaxtr._backends.kernel.ir.statements import Buffer, Procedure
from jaxtr._backends.kernel.ir.storage import Allocator, Placement


def ordered(
    inputs: dict[Node, Buffer], outputs: Sequence[tuple[Node, Buffer]], flag: Node, lanes: int
) -> Procedure:
    """Run the passes on a graph, giving a function that returns the scalar `flag`.

    `inputs` and `outputs` pair each array with its buffer. A buffer may be in both.
    """
    results = [flag, *(array for array, _ in outputs)]
    analysis.fuse_products(analysis.live(results), results)
    live = analysis.live(results)
    # An output is made to vary between lanes if its buffer does, so that it can be built there.
    seeds = [array for array, buffer in outputs if buffer.varying and array.op == "store"]
    seeds += [array for array, buffer in inputs.items() if buffer.varying]
    varying = analysis.varying(live, seeds)
    body = Ordering(flag.graph.region, results, live, varying).body
    memory = Allocator(lanes, live, varying)
    memory.buffers |= inputs
    held = {buffer: array for array, buffer in inputs.items()}
    writable = {buffer: held.get(buffer) for _, buffer in outputs}
    body = Placement(
        memory, body, [(array, buffer, False) for array, buffer in outputs], writable
    ).body
    return Procedure(body, flag, live, varying, memory.buffers, memory.peak)
