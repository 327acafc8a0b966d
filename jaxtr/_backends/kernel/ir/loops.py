"""Putting a graph in order, and fusing its loops.

Each `reduce` and `store` needs a loop. Its *phase* is the number of loops that must end before it
can begin, and those of one phase and one index share a loop. So a value, its gradient and its
Hessian take one pass over the data. What a later loop needs again is recomputed if that is cheap,
and otherwise kept in memory.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence

from jaxtr._backends.kernel.ir.analysis import reached
from jaxtr._backends.kernel.ir.graph import ORDINARY
from jaxtr._backends.kernel.ir.nodes import Node, Region, Store
from jaxtr._backends.kernel.ir.statements import Control, For, Reload, Write

# A value of at most this weight is recomputed: two loads and an operation cost less than a store
# and a load.
RECOMPUTED = 3 * ORDINARY
# These ops need no statement. An offset is worked out where it is used.
_IMPLICIT = frozenset({"affine", "index", "parameter", "result"})

Path = tuple[Node, ...]
"""The indices of the loops that are open, outermost first."""


class Ordering:
    """Schedules the nodes that one region needs for its `results`.

    `body` is the list of statements, and `captured` has the nodes that they read of outer regions.
    """

    def __init__(self, region: Region, results: Sequence[Node], live: dict, varying: set) -> None:
        self._region, self._live, self._varying = region, live, varying
        self._controls: dict[Node, Control] = {}
        self._computed_in: dict[Node, tuple[list, Path]] = {}
        """For each costly value of an earlier loop, the body that computes it and its path."""
        self._reloads: dict[Node, Reload] = {}
        """The values that later loops read from memory instead of computing them again."""
        self._computed_in_nest: dict[Node, tuple[list, Path]] = {}
        self._reloads_in_nest: dict[Node, Reload] = {}
        """These two join `_computed_in` and `_reloads` once the present nest of loops ends."""
        nodes = reached(results, self._operands)
        self.captured = [n for n in nodes if n.region not in (region, None) and not n.free]
        self._delayed = self._updates_to_delay(nodes, results)
        self.body = self._block(
            nodes, self._operands, lambda n: n.region is region and not n.free, [], ()
        )

    def _operands(self, node: Node) -> Sequence[Node]:
        """The nodes that must come before `node`. One from an outer region has none here."""
        if node.region is not self._region and not node.free:
            return ()
        if node.op not in ("while", "switch"):
            return node.args
        control = self._controls.get(node) or self._control(node)
        if node.op == "switch":
            return [*node.args, *control.captured]
        pairs = zip(node.args, node.detail.parameters, strict=True)
        return [*(first for first, own in pairs if own in self._live), *control.captured]

    def _control(self, node: Node) -> Control:
        """Schedule the inner regions of a `while` or a `switch`."""
        results = [each for each in node.graph.results[node] if each in self._live]
        if node.op == "while":
            regions, wanted = [node.detail], [p for p in node.detail.parameters if p in self._live]
        else:
            regions, wanted = node.detail, results
        inner = [
            Ordering(
                region, [region.results[each.detail] for each in wanted], self._live, self._varying
            )
            for region in regions
        ]
        captured = [each for ordering in inner for each in ordering.captured]
        self._controls[node] = Control(node, [each.body for each in inner], captured, results)
        return self._controls[node]

    def _updates_to_delay(self, nodes: dict[Node, None], results: Sequence[Node]) -> set[Node]:
        """The stores to schedule last, so that they can update their arrays in place.

        These are the results that nothing in the region reads, and whose old arrays have other
        readers.
        """
        readers = defaultdict(list)
        for node in nodes:
            for each in self._operands(node):
                if each.size is not None:
                    readers[each].append(node)
        updates = (n for n in results if n.op == "store" and n.region is self._region)
        return {n for n in updates if not readers[n] and len(readers[n.args[0]]) > 1}

    def _block(
        self,
        nodes: dict[Node, None],
        operands: Callable[[Node], Sequence[Node]],
        is_local: Callable[[Node], bool],
        stores: list[Node],
        path: Path,
    ) -> list:
        """The statements for the local nodes, inside the loops of `path`.

        `stores` are those whose outer loops are open already, and which continue in this block.
        """
        ready: dict[Node, float] = {}
        steps: dict[float, list] = defaultdict(list)
        loops: dict[float, dict[Node, list[Node]]] = defaultdict(lambda: defaultdict(list))
        for node in sorted(nodes, key=lambda each: each.order):
            phase = max([ready.get(each, 0) for each in operands(node)], default=0)
            if is_local(node) and node.op not in _IMPLICIT:
                phase = math.inf if node in self._delayed else phase
                if (index := self._loop_of(node)) is None:
                    steps[phase].append(node)
                else:
                    loops[phase][index].append(node)
                    phase += 1
            ready[node] = phase
        for store in stores:
            if len(store.detail.indices) > len(path):
                phase = max(ready.get(each, 0) for each in store.args)
                loops[phase][store.detail.indices[len(path)]].append(store)
        body: list = []
        for phase in sorted({*steps, *loops}):
            body += map(self._statement, steps[phase])
            body += [self._loop(tasks, (*path, index)) for index, tasks in loops[phase].items()]
        body += [Write(store) for store in stores if store.detail.indices == path]
        if path:
            costly = (
                node
                for node in nodes
                if is_local(node) and node.weight > RECOMPUTED and node.op != "affine"
            )
            self._computed_in_nest |= dict.fromkeys(costly, (body, path))
        return body

    def _loop_of(self, node: Node) -> Node | None:
        """The index of the outermost loop that a node needs, if it needs one."""
        if node.op == "reduce" and node not in self._reloads:
            return node.detail[1]
        return node.detail.indices[0] if node.op == "store" and node.detail.indices else None

    def _statement(self, node: Node) -> object:
        if node.op == "store":
            return Write(node)
        return self._controls.get(node) or self._reloads.get(node) or node

    def _loop(self, tasks: list[Node], path: Path) -> For:
        """One loop over the last index of `path`, shared by these reductions and stores."""
        outer = sum(index.free for index in path[:-1])
        bound = outer | path[-1].free

        def operands(node: Node) -> Sequence[Node]:
            if not node.free & ~outer:
                return ()
            reload = self._reload(node)
            return node.args if reload is None else (reload.offset,)

        def is_local(node: Node) -> bool:
            return node.free & ~bound == 0 != node.free & ~outer

        stores = [task for task in tasks if task.op == "store"]
        nodes = reached([each for task in tasks for each in task.args], operands)
        body = self._block(nodes, operands, is_local, stores, path)
        for store in stores:
            if store.detail == Store(path, once=True) and store.args[0].size is None:
                whole = (
                    (offset, value) for offset, value, _ in store.writes() if value.free == bound
                )
                self._reloads_in_nest |= {
                    value: Reload(value, store, offset) for offset, value in whole
                }
        if len(path) == 1:
            self._computed_in |= self._computed_in_nest
            self._reloads |= {n: r for n, r in self._reloads_in_nest.items() if n.weight > ORDINARY}
            self._computed_in_nest, self._reloads_in_nest = {}, {}
        return For(path[-1], body, [task for task in tasks if task.op == "reduce"])

    def _reload(self, node: Node) -> Reload | None:
        """How to read a value that an earlier loop computes, which is made to store it."""
        if node in self._computed_in and node not in self._reloads:
            (body, path), graph = self._computed_in[node], node.graph
            offset, size = graph.offset(0), 1
            for index in (each for each in path if each.free & node.free):
                offset = graph.offset(graph.affine(0, [(index.detail, offset), (1, index)]))
                size *= index.detail
            args = graph.undefined(node.dtype), offset, node, graph.true
            how = Store(path, once=all(index.free & node.free for index in path))
            array = graph.fresh("store", node.dtype, args, how, size)
            if node in self._varying:
                self._varying.add(array)
            body.append(Write(array))
            self._reloads[node] = Reload(node, array, offset)
        return self._reloads.get(node)
