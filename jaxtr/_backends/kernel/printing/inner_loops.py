"""Two ways to keep a processor busy in an innermost loop.

*Vectorising* puts successive iterations in the lanes of a vector, if members have not taken them.

*Software pipelining* cuts an iteration into stages, and runs each stage one iteration behind the
one before. An `exp` and a division make a chain of dependent operations that is too long for a
processor to look past. The stages of a pipeline are short chains that do not wait for each other.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from jaxtr._backends.kernel.ir.nodes import Node
from jaxtr._backends.kernel.ir.statements import For, Reload, Write

# An access whose entries are not adjacent costs about as much as this many operations save.
GATHER_COST = 4
# The length of a stage's chain, in additions; and that of a division or a root.
STAGE_LATENCY, DIVISION_LATENCY = 8, 5
# Each stage adds an iteration to the loop, so there are at least this many iterations for each.
ITERATIONS_PER_STAGE = 10


def _stride(offset: Node, index: Node) -> int | None:
    """How far an offset moves at each iteration. `None` if that depends on the data."""
    is_sum = offset.op == "affine"
    terms = zip(offset.detail[1], offset.args, strict=True) if is_sum else [(1, offset)]
    moving = {each: coefficient for coefficient, each in terms if each.free & index.free}
    return moving.get(index, 0) if moving.keys() <= {index} else None


def _strides(loop: For) -> tuple[list, list]:
    """The strides of a loop's reads, and the strides of its writes."""
    reads, writes = [], []
    for statement in loop.body:
        match statement:
            case Write():
                writes += [_stride(offset, loop.index) for offset, _, _ in statement.store.writes()]
            case Reload(offset=offset) | Node(op="load", args=(_, offset)):
                reads.append(_stride(offset, loop.index))
    return reads, writes


def _is_innermost(loop: For) -> bool:
    return not any(isinstance(statement, For) for statement in loop.body)


def vectorises(loop: For) -> bool:
    """Whether to vectorise a loop along its index.

    It must be innermost, no two iterations may write one entry, and most accesses must be
    contiguous.
    """
    reads, writes = _strides(loop)
    scattered = sum(stride != 1 for stride in reads + writes)
    pays = GATHER_COST * scattered <= len(loop.body) + len(loop.reductions)
    return _is_innermost(loop) and all(writes) and pays


class Pipeline(NamedTuple):
    """A loop's body in stages. The last has all the writes, and feeds the reductions."""

    stages: list[list]
    forwarded: list[tuple[Node, int]]
    """Each value that passes from one stage to the next, with the stage that receives it."""


def _operands(nodes: Sequence[Node]) -> Iterator[Node]:
    for node in nodes:
        yield from node.args if node.op == "affine" else (node,)


def pipelined(loop: For, iterations: int, width: int) -> Pipeline:
    """Cut a loop's body into stages, with each value in the latest stage that can compute it.

    A loop that would not gain, or that is not safe to pipeline, gets a single stage.
    """
    whole = Pipeline([loop.body], [])
    # A GPU, whose width is 1, runs other threads while one waits.
    if width == 1 or not _is_innermost(loop) or None in _strides(loop)[0]:
        return whole
    values = {
        s if isinstance(s, Node) else s.node: s for s in loop.body if not isinstance(s, Write)
    }
    # The early stages of the first and last iterations work on stale values, which must not trap.
    if any(node.op in ("div", "rem") and not node.is_float for node in values):
        return whole
    writes = [statement for statement in loop.body if isinstance(statement, Write)]
    sinks = [*(each.store for each in writes), *loop.reductions]
    # How long before the end of an iteration each value is last needed, and first needed.
    heights = {each: (0, 0) for sink in sinks for each in _operands(sink.args)}
    for node in reversed(values):
        _, most = heights.setdefault(node, (0, 0))
        own = most + (DIVISION_LATENCY if node.op in ("div", "sqrt") else 1)
        for each in _operands(node.args) if values[node] is node else ():
            earlier = heights.get(each, (most, own))
            heights[each] = min(earlier[0], most), max(earlier[1], own)
    longest = max((heights[node][1] for node in values), default=0) + 1
    count = min(round(longest / STAGE_LATENCY), iterations // ITERATIONS_PER_STAGE)
    if count <= 1:
        return whole

    def stage(height: int) -> int:
        return count - 1 - height * count // longest

    stages: list[list] = [[] for _ in range(count)]
    forwarded = []
    for node, statement in values.items():
        last, own = map(stage, heights[node])
        stages[own].append(statement)
        forwarded += [(node, each) for each in range(own + 1, last + 1)]
    stages[-1] += writes
    return Pipeline(stages, forwarded)
