"""Which nodes are needed, which differ between lanes, and which products fuse with a sum."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence

from jaxtr._backends.kernel.ir.nodes import Node


def sources(node: Node) -> Sequence[Node]:
    """The nodes that a node's value depends on directly, even in other regions."""
    match node.op:
        case "parameter":
            assert node.region is not None
            loop = node.region.owner
            return (
                () if loop is None else (loop.args[node.detail], node.region.results[node.detail])
            )
        case "while":
            return node.detail.parameters[:1]
        case "result" if (owner := node.args[0]).op == "while":
            return owner, owner.detail.parameters[node.detail]
        case "result":
            return node.args[0], *(branch.results[node.detail] for branch in node.args[0].detail)
    return node.args


def reached(
    roots: Iterable[Node], neighbours: Callable[[Node], Iterable[Node]]
) -> dict[Node, None]:
    """The nodes that can be reached from some roots, as a set with a reproducible order."""
    found = dict.fromkeys(roots)
    waiting = list(found)
    while waiting:
        for each in neighbours(waiting.pop()):
            if each not in found:
                found[each] = None
                waiting.append(each)
    return found


def live(results: Sequence[Node]) -> dict[Node, None]:
    """The nodes that some results need. A loop keeps only the parameters that they need."""
    return reached(results, sources)


def varying(nodes: Iterable[Node], seeds: Iterable[Node]) -> set[Node]:
    """The nodes that may differ between lanes, if the seeds do. The rest are computed once."""
    users = defaultdict(list)
    for node in nodes:
        for each in sources(node):
            users[each].append(node)
        # Lanes that leave a loop at different iterations leave with different values.
        if node.op == "result" and node.args[0].op == "while":
            users[node].append(node.args[0].detail.parameters[node.detail])
    return set(reached(seeds, users.__getitem__))


def fuse_products(nodes: dict[Node, None], results: Sequence[Node]) -> None:
    """Turn `a b + c` into a fused multiply-add, in place, where nothing else reads `a b`.

    LLVM could do this, but not in the same way in each copy of an expression.
    """
    uses = Counter(each for node in nodes for each in sources(node))
    uses.update(results)
    for node in nodes:
        sums = node.op in ("add", "sub") or (node.op == "reduce" and node.detail[0] == "add")
        for place, term in enumerate(node.args if sums and node.is_float else ()):
            if term.op != "mul" or uses[term] > 1:
                continue
            if node.op == "reduce":
                node.args = term.args
            elif term.free == node.free and (term.free or term.region is node.region):
                negated = [node.op == "sub" and place == each for each in (1, 0)]
                node.op, node.args, node.detail = "fma", (*term.args, node.args[1 - place]), negated
                break
