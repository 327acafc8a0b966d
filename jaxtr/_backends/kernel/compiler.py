"""Compiling a loop: its three functions, and the block of memory in which they keep a member."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxtr._backends.kernel.ir.graph import Graph
from jaxtr._backends.kernel.ir.nodes import BOOL, DTYPES, Node
from jaxtr._backends.kernel.ir.passes import ordered
from jaxtr._backends.kernel.ir.statements import Buffer, Procedure
from jaxtr._backends.kernel.ir.storage import ALIGNMENT
from jaxtr._backends.kernel.translation import walk
from jaxtr._backends.kernel.translation.tensors import Tensor
from jaxtr._backends.kernel.translation.values import Value, dtypes_of, joined, parts
from jaxtr._backends.loop import Batch, Loop
from jaxtr._inputs.leaves import is_random_key

Held = list[list[Buffer]]
"""For each of some values, the buffer of each of its parts."""


@dataclass(frozen=True, eq=False)
class Kernel:
    """A `Loop` in the IR, ready to be printed for a target."""

    functions: dict[str, Procedure]
    """"start", and also "iterate" and "finish" if there is a loop."""
    lanes: int
    inputs: list[Buffer]
    outputs: list[Buffer]
    """Like `inputs`, these have a buffer for each value, or two if it is complex or a key."""
    read: dict[str, set[Buffer]]
    """For each function, the buffers of the inputs and the state that it reads."""
    block_bytes: int
    """The size of a block: the mapped inputs, state and outputs of a member in every lane."""

    @property
    def needed(self) -> set[Buffer]:
        """The buffers that any of the functions reads."""
        return set().union(*self.read.values())

    @property
    def scratch_bytes(self) -> int:
        return max(function.scratch for function in self.functions.values())


def compiled(loop: Loop, mapped: Sequence[bool], lanes: int) -> Kernel:
    """Translate a loop into the IR and run the passes, for `lanes` members at a time.

    `mapped` says which inputs differ between members. The others are shared, and read in place.
    """

    def held(kinds: Sequence[Any]) -> Held:
        return [
            [
                Buffer("member", 0, dtype, math.prod(kind.shape), lanes > 1)
                for dtype in dtypes_of(kind.dtype)
            ]
            for kind in kinds
        ]

    inputs, outputs = held(loop.start.in_avals), held(loop.outputs)
    state = [] if loop.iterate is None else held(loop.start.out_avals[1:])
    flags = [is_mapped for value, is_mapped in zip(inputs, mapped, strict=True) for _ in value]
    for number, (buffer, is_mapped) in enumerate(zip(_flat(inputs), flags, strict=True)):
        if not is_mapped:
            buffer.space, buffer.place, buffer.varying = "shared", number, False
    block_bytes = _lay_out(
        [b for b in _flat(inputs + state + outputs) if b.space == "member"], lanes
    )

    sides: dict[str, tuple[Any, Any]] = {"start": (inputs, outputs)}
    if loop.iterate is not None:
        whole, flagged = [*inputs, None, *state], [None, *state]
        sides = {
            "start": (inputs, flagged),
            "iterate": (whole, flagged),
            "finish": (whole, outputs),
        }
    functions, read = {}, {}
    for name, (given, wanted) in sides.items():
        functions[name], read[name] = _function(getattr(loop, name), given, wanted, lanes)
    return Kernel(functions, lanes, _flat(inputs), _flat(outputs), read, block_bytes)


def real_parts(batch: Batch) -> list[tuple[Array, tuple[int, ...]]]:
    """The array for each of a kernel's inputs, with the axes of the batch that map it."""

    def split(array: Array) -> Sequence[Array]:
        if is_random_key(array.dtype):
            return jnp.unstack(jax.random.key_data(array), axis=-1)
        return (array.real, array.imag) if jnp.iscomplexobj(array) else (array,)

    numbered = enumerate(batch.inputs)
    return [(part, tuple(batch.levels(place))) for place, each in numbered for part in split(each)]


def _flat(values: Held) -> list[Buffer]:
    return [buffer for value in values for buffer in value]


def _lay_out(buffers: list[Buffer], lanes: int) -> int:
    """Give each buffer its place in a block, and return the size of the block in bytes.

    The widest entries come first, so that all are aligned, and neighbours are copied as one run.
    """
    end = 0
    for buffer in sorted(buffers, key=lambda each: -DTYPES[each.dtype].itemsize):
        buffer.place, end = end, end + buffer.bytes(lanes)
    return end + -end % ALIGNMENT


def _function(
    jaxpr: Any, given: Sequence, wanted: Sequence, lanes: int
) -> tuple[Procedure, set[Buffer]]:
    """Compile one jaxpr. Also return the buffers that it reads.

    `given` and `wanted` have the buffers of its inputs and of its outputs. In them `None` stands
    for the flag that says whether to go on, which is returned and never stored.
    """
    graph = Graph()
    arrays: dict[Node, Buffer] = {}

    def parameter(kind: Any, buffers: list[Buffer] | None) -> Value:
        if buffers is None:
            return Tensor.full((), graph.true)
        own = {graph.parameter(buffer.dtype, buffer.size): buffer for buffer in buffers}
        arrays.update(own)
        return joined([Tensor.of_array(kind.shape, array) for array in own])

    values = walk.evaluate(graph, jaxpr, *map(parameter, jaxpr.in_avals, given))
    flag, outputs = graph.const(False, BOOL), []
    for value, buffers in zip(values, wanted, strict=True):
        if buffers is None:
            flag = parts(value)[0].cells[0]
        else:
            outputs += [
                (x.array(), b) for x, b in zip(parts(value), buffers, strict=True) if b.size
            ]
    function = ordered(arrays, outputs, flag, lanes)
    return function, {buffer for array, buffer in arrays.items() if array in function.live}
