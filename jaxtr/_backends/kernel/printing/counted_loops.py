"""Printing a loop over an index."""

import math
from collections.abc import Callable
from functools import partial, reduce

from jaxtr._backends.kernel.ir import algebra
from jaxtr._backends.kernel.ir.nodes import Node
from jaxtr._backends.kernel.ir.statements import For
from jaxtr._backends.kernel.printing import inner_loops
from jaxtr._backends.kernel.printing.expressions import Expressions
from jaxtr._backends.kernel.printing.instructions import LLVMValue, integer

# A longer sum is made in blocks, so that its rounding error grows far more slowly than its length.
LONG_SUM = 128
# A shorter loop gains nothing from being vectorised along its index.
LONG_LOOP = 12


class CountedLoop:
    """Prints one `For`, which may be vectorised, pipelined and summed in blocks, in any mix."""

    def __init__(self, loop: For, scope: Expressions, lanes: int, block: Callable) -> None:
        """`block` prints a list of statements."""
        self._loop, self._scope, self._out, self._block = loop, scope, scope.out, block
        self._length = length = loop.index.detail
        is_long = length >= max(scope.out.width, LONG_LOOP)
        is_vectorised = lanes == 1 and is_long and inner_loops.vectorises(loop)
        self._step = scope.out.width if is_vectorised else 1
        iterations = length // self._step
        self._in_blocks = iterations > LONG_SUM and any(node.is_float for node in loop.reductions)
        self._iterations = (
            max(math.isqrt(iterations), LONG_SUM // 2) if self._in_blocks else iterations
        )
        self._stages, self._forwarded = inner_loops.pipelined(
            loop, self._iterations, scope.out.width
        )

    def print(self) -> None:
        """Print the loop, and record the totals of its reductions in the scope."""
        out, nodes, stop = self._out, self._loop.reductions, integer(self._length)
        span = self._step * self._iterations

        def block(start: LLVMValue, totals: list[LLVMValue]) -> list[LLVMValue]:
            end = out.apply("min", out.apply("add", start, integer(span)), stop)
            triples = zip(nodes, totals, self._range(start, end), strict=True)
            return [out.apply(node.detail[0], total, part) for node, total, part in triples]

        if self._in_blocks:
            totals = out.count(integer(0), stop, span, self._identities(), block)
        else:
            totals = self._range(integer(0), stop)
        for node, total in zip(nodes, totals, strict=True):
            self._scope.values[node] = (
                out.reduce_lanes(node.detail[0], total) if self._step > 1 else total
            )

    def _first(self, node: Node, number: float) -> LLVMValue:
        """A number, with the type that a node has inside the loop."""
        is_vector = self._step > 1 or node in self._scope.function.varying
        return self._out.vector(self._scope.value(node.like(number)), is_vector)

    def _identities(self) -> list[LLVMValue]:
        return [
            self._first(n, algebra.identity(n.detail[0], n.dtype)) for n in self._loop.reductions
        ]

    def _range(self, start: LLVMValue, end: LLVMValue) -> list[LLVMValue]:
        """The totals over some iterations. The pipeline fills before them, and drains after."""
        if delay := self._step * (len(self._stages) - 1):
            end = self._out.apply("add", end, integer(delay))
        first = [*self._identities(), *(self._first(node, 0) for node, _ in self._forwarded)]
        last = self._out.count(start, end, self._step, first, partial(self._iterate, start))
        return last[: len(self._loop.reductions)]

    def _iterate(
        self, start: LLVMValue, index: LLVMValue, carried: list[LLVMValue]
    ) -> list[LLVMValue]:
        scope, reductions = self._scope, self._loop.reductions
        totals = carried[: len(reductions)]
        received = dict(zip(self._forwarded, carried[len(reductions) :], strict=True))
        sent = {}

        def run(stage: int) -> None:
            self._set_index(stage, start, index)
            scope.values |= {node: received[node, to] for node, to in received if to == stage}
            self._block(self._stages[stage])
            sent.update(
                {(node, to): scope.values[node] for node, to in received if to == stage + 1}
            )
            if stage == len(self._stages) - 1:
                totals[:] = list(map(scope.accumulated, reductions, totals))

        self._out.interleaved([partial(run, stage) for stage in reversed(range(len(self._stages)))])
        scope.vector_index = scope.iteration_mask = None
        return [*totals, *(sent[each] for each in self._forwarded)]

    def _set_index(self, stage: int, start: LLVMValue, index: LLVMValue) -> None:
        """Set the loop's index for one stage of the pipeline.

        An index that would be out of range is clamped, and the iterations that this repeats are
        masked.
        """
        out, scope, step, symbol = self._out, self._scope, self._step, self._loop.index
        is_last, is_ragged = stage == len(self._stages) - 1, self._length % step != 0
        own = out.apply("sub", index, integer(step * stage)) if stage else index
        inside = out.apply("max", own, start) if stage else own
        if is_ragged or not is_last:
            inside = out.apply("min", inside, integer(self._length - step))
        scope.values[symbol], scope.vector_index = inside, symbol if step > 1 else None
        if is_last:
            tests = [out.apply("le", start, own)] if stage else []
            tests += [out.apply("le", own, scope.value(symbol))] if is_ragged else []
            scope.iteration_mask = reduce(partial(out.apply, "and"), tests) if tests else None
