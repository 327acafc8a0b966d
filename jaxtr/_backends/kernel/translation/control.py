"""Loops and branches."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

from jax import Array, lax

from jaxtr._backends.kernel.ir.graph import Offset
from jaxtr._backends.kernel.ir.nodes import INDEX, Node, Store
from jaxtr._backends.kernel.translation import movement
from jaxtr._backends.kernel.translation.tensors import SHORT, Tensor, looped_axes
from jaxtr._backends.kernel.translation.values import (
    Application,
    Rule,
    Unsupported,
    Value,
    dtypes_of,
    joined,
    parts,
)
from jaxtr._backends.loop import Batch, unpacked
from jaxtr._backends.xla import routes
from jaxtr._tracing import bodies, kinds, survey

# A loop of a few iterations is unrolled, so that what depends on its counter folds. Its body may
# have up to `MAX_BODY` equations, and all the copies together up to `MAX_UNROLLED` nodes.
MAX_BODY, MAX_UNROLLED = 100, 600

Values = Sequence[Value]


def _flattened(values: Values) -> list[Node]:
    """Values as the nodes that enter or leave a region: cells, or an array if there are loops."""
    tensors = (part for value in values for part in parts(value))
    return [node for x in tensors for node in ([x.array()] if x.space.free else x.cells)]


def _unflattened(call: Application, types: Sequence[Any], nodes: Iterator[Node]) -> list[Value]:
    """The inverse of `_flattened`, for values of these shapes and dtypes."""

    def tensor(kind: Any, dtype: str) -> Tensor:
        if any(looped_axes(kind.shape)):
            return Tensor.of_array(kind.shape, next(nodes))
        return Tensor(call.graph, kind.shape, dtype, [next(nodes) for _ in range(kind.size)])

    return [joined([tensor(kind, dtype) for dtype in dtypes_of(kind.dtype)]) for kind in types]


def _each_part(function: Callable[[Tensor], Tensor], values: Values) -> list[Value]:
    return [joined(list(map(function, parts(value)))) for value in values]


def _cond(call: Application, which: Tensor, *operands: Value) -> list[Value]:
    branches, index = call.params["branches"], which.cells[0]
    last = len(branches) - 1
    if index.op == "const":
        return call.evaluate(branches[min(max(index.detail, 0), last)], *operands)
    stored = _each_part(Tensor.materialised, operands)
    others = [index.equals(k) for k in range(1, last)]
    # JAX has clamped the index.
    taken = [~index.differs(0), *others, index.equals(last) if others else index.differs(0)]

    def run(branch: Any) -> list[Node]:
        return _flattened(call.evaluate(branch, *stored))

    results = call.graph.switch(taken, [partial(run, branch) for branch in branches])
    return _unflattened(call, call.outputs, iter(results))


def _unrolled(
    call: Application, body: Any, carry: Any, going: Callable[[Any], Node], step: Callable
) -> Any:
    """The last carry of a short loop whose length is known while compiling; else `None`."""
    limit, is_short = call.graph.count + MAX_UNROLLED, None
    for _ in range(SHORT + 1):
        if (test := going(carry)).op != "const" or call.graph.count > limit:
            break
        if not test.detail:
            return carry
        if not (is_short := is_short or survey.count(bodies.bare(body)) <= MAX_BODY):
            break
        carry = step(carry)
    return None


def _while(call: Application, *operands: Value) -> list[Value]:
    test, body = call.params["cond_jaxpr"], call.params["body_jaxpr"]
    first = call.params["cond_nconsts"]
    second = first + call.params["body_nconsts"]
    if test.out_avals[0].shape:
        return call.expand(partial(_mapped_while, test, body, first, second), *operands)
    constants, start = _each_part(Tensor.materialised, operands[:second]), list(operands[second:])

    def going(carry: Values) -> Node:
        return call.evaluate(test, *constants[:first], *carry)[0].cells[0]

    def step(carry: Values) -> list[Value]:
        return call.evaluate(body, *constants[first:], *carry)

    def iterate(nodes: list[Node]) -> list[Node]:
        carry = step(_unflattened(call, call.outputs, iter(nodes[1:])))
        return [going(carry), *_flattened(carry)]

    if (last := _unrolled(call, body, start, going, step)) is not None:
        return last
    results = call.graph.loop([going(start), *_flattened(start)], iterate)
    return _unflattened(call, call.outputs, iter(results[1:]))


def _mapped_while(test: Any, body: Any, first: int, second: int, *operands: Array) -> list[Array]:
    """A `while` under `vmap`, which has a condition for each row and runs until all are false."""

    def going(carry: list[Array]) -> Array:
        return bodies.call(test, *operands[:first], *carry)[0]

    def step(old: list[Array]) -> list[Array]:
        rows, new = going(old), bodies.call(body, *operands[first:second], *old)
        masks = (lax.broadcast_in_dim(rows, each.shape, range(rows.ndim)) for each in old)
        return list(map(lax.select, masks, new, old))

    return lax.while_loop(lambda carry: going(carry).any(), step, list(operands[second:]))


class _Scan:
    """The translation of a `scan`.

    `unrolled` and `looped` both return its last carry, and a tensor for each part of each stacked
    output. `unrolled` returns `None` if the scan is too long for that.
    """

    def __init__(self, call: Application, operands: Values, first: int, carried: int) -> None:
        self.call, self.length, self.carried = call, call.params["length"], carried
        self.constants = _each_part(Tensor.materialised, operands[:first])
        self.start, self.inputs = operands[first:][:carried], operands[first + carried :]

    def step(self, count: Offset, inputs: Values, carry: Values) -> tuple[Values, list[Tensor]]:
        """The next carry, and the rows to stack."""
        index = self._index(count)
        rows = _each_part(lambda x: x.moved(x.shape[1:], lambda p: (index, *p)), inputs)
        outputs = self.call.evaluate(self.call.params["jaxpr"], *self.constants, *carry, *rows)
        return outputs[: self.carried], [x for each in outputs[self.carried :] for x in parts(each)]

    def _index(self, count: Offset) -> Offset:
        backwards = self.call.params["reverse"]
        return self.call.graph.affine(self.length - 1, [(-1, count)]) if backwards else count

    def unrolled(self) -> tuple[Values, list[Tensor]] | None:
        rows: list[list[Tensor]] = []

        def step(carry: Values) -> Values:
            carry, row = self.step(len(rows), self.inputs, carry)
            rows.append(row)
            return carry

        def going(_: Values) -> Node:
            return self.call.graph.true.like(len(rows) < self.length)

        if not 0 < self.length <= SHORT:
            return None
        carry = _unrolled(self.call, self.call.params["jaxpr"], self.start, going, step)
        if carry is None:
            return None
        columns = zip(*rows[:: -1 if self.call.params["reverse"] else 1], strict=True)
        return carry, [movement.stacked(each, 0) for each in columns]

    def looped(self) -> tuple[Values, list[Tensor]]:
        call, graph = self.call, self.call.graph
        inputs = _each_part(lambda x: Tensor.of_array(x.shape, x.array()), self.inputs)
        stacks = [
            (y.shape, dtype) for y in call.outputs[self.carried :] for dtype in dtypes_of(y.dtype)
        ]

        def carry_of(nodes: list[Node]) -> list[Value]:
            return _unflattened(call, call.outputs[: self.carried], iter(nodes[2 + len(stacks) :]))

        def iterate(nodes: list[Node]) -> list[Node]:
            count, index = nodes[1], self._index(nodes[1])
            carry, rows = self.step(count, inputs, carry_of(nodes))
            arrays = [
                movement.placed(array, shape, row, lambda position: (index, *position))
                for array, (shape, _), row in zip(nodes[2:], stacks, rows, strict=False)
            ]
            return [count + 1 < self.length, count + 1, *arrays, *_flattened(carry)]

        zero = graph.const(0, INDEX)
        room = [
            graph.fresh("store", dtype, (graph.undefined(dtype),), Store(()), math.prod(shape))
            for shape, dtype in stacks
        ]
        nodes = graph.loop([zero < self.length, zero, *room, *_flattened(self.start)], iterate)
        pairs = zip(stacks, nodes[2:], strict=False)
        return carry_of(nodes), [Tensor.of_array(shape, array) for (shape, _), array in pairs]


def _scan(call: Application, *operands: Value) -> list[Value]:
    if (counts := bodies.scan_counts(call.params)) is None:
        raise Unsupported("scan in this version of JAX")
    scan = _Scan(call, operands, *counts)
    carry, tensors = scan.unrolled() or scan.looped()
    rest, stacks = iter(tensors), call.outputs[len(carry) :]
    return [*carry, *(joined([next(rest) for _ in dtypes_of(each.dtype)]) for each in stacks)]


def _platform_index(call: Application) -> Tensor:
    """Choose the CPU's branch of `platform_dependent`, on a GPU too."""
    platforms = call.params["platforms"]
    chosen = next(k for k, names in enumerate(platforms) if names is None or "cpu" in names)
    return Tensor.full((), call.graph.const(chosen, call.dtype))


def _linear_solve(call: Application, *operands: Value) -> list[Value]:
    lengths = call.params["const_lengths"]
    own = operands[lengths.matvec + lengths.vecmat :][: lengths.solve]
    return call.evaluate(call.params["jaxprs"].solve, *own, *operands[sum(lengths) :])


def _inner_solve(call: Application, *operands: Value) -> list[Value]:
    """Translate a solve that is nested in the objective, one member after another."""
    solve = partial(routes.in_turn, routes.one_by_one, unpacked(call.params["stages"]))
    return call.expand(lambda *inputs: solve(Batch(call.params["axes"], inputs)), *operands)


RULES: dict[str, Rule] = {
    "cond": _cond,
    "custom_linear_solve": _linear_solve,
    "platform_index": _platform_index,
    "scan": _scan,
    "while": _while,
    kinds.LOOP: _inner_solve,
}
