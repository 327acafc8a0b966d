"""Giving each array a buffer.

An array is changed in place if nothing reads its old entries afterwards. A loop's next state is
built in the buffer of its last, if that is no longer needed by then. Otherwise there is a copy.
"""

import bisect
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

from jaxtr._backends.kernel.ir.nodes import Node
from jaxtr._backends.kernel.ir.statements import Buffer, Control, Copy, For, Reload, Write

ALIGNMENT = 64

Output = tuple[Node, Buffer, bool]
"""An array that a region must leave in a buffer, and whether only for the active lanes."""
Writable = dict[Buffer, Any]
"""Buffers that a region may write to, each with the array that it holds at first, or `None`."""


class Allocator:
    """The buffers of one function. Those of arrays that are never live together share bytes."""

    def __init__(self, lanes: int, live: dict, varying: set[Node]) -> None:
        self.live, self.varying, self.peak = live, varying, 0
        self.buffers: dict[Node, Buffer] = {}
        self._lanes = lanes
        self._taken: list[tuple[int, int]] = []

    def allocate(self, dtype: str, size: int, varying: bool) -> Buffer:
        """A buffer in the first gap that is large enough."""
        buffer = Buffer("scratch", 0, dtype, size, varying)
        length = max(buffer.bytes(self._lanes), 1)
        length += -length % ALIGNMENT
        for start, stop in self._taken:
            if buffer.place + length <= start:
                break
            buffer.place = stop
        bisect.insort(self._taken, (buffer.place, buffer.place + length))
        self.peak = max(self.peak, buffer.place + length)
        return buffer

    def release(self, buffer: Buffer) -> None:
        """Free a buffer's bytes for later allocations."""
        del self._taken[bisect.bisect_left(self._taken, (buffer.place, 0))]

    def of(self, array: Node) -> Buffer | Node:
        """An array's buffer. A table or a scalar has none, and is returned as it is."""
        return self.buffers.get(array, array)


class _Accesses:
    """What one statement of a region reads and writes."""

    def __init__(self, statement: object, memory: Allocator) -> None:
        self.reads: dict[Node, set] = defaultdict(set)
        """For each array that is read, the offsets, each with the loop that it is read in."""
        self.stores: dict[Node, object] = {}
        """For each `store`, the loop that it is written in."""
        self.bases: list[Node] = []
        """The arrays that a `store` updates, or that a `while` starts from."""
        if isinstance(statement, Control):
            self.reads |= {each: {None} for each in statement.captured if each.size is not None}
            self.bases = [first for first, _ in _carried(statement, memory)]
        else:
            self._visit(statement, None)

    def _visit(self, statement: object, loop: For | None) -> None:
        match statement:
            case Node(op="load"):
                self.reads[statement.args[0]].add((statement.args[1], loop))
            case Reload():
                self.reads[statement.array].add((statement.offset, loop))
            case Write(store=store):
                self.stores[store] = loop
                self.bases += store.args[:1] if store.args[0].size is not None else ()
            case For():
                for each in statement.body:
                    self._visit(each, statement)

    def may_overwrite(self, array: Node, store: Node) -> bool:
        """Whether a store spoils no entry of an array that the statement has yet to read."""
        if array not in self.reads:
            return True
        if store not in self.stores or not store.detail.once:
            return False
        return self.reads[array] <= {
            (offset, self.stores[store]) for offset, _, _ in store.writes()
        }


def _carried(control: Control, memory: Allocator) -> list[tuple[Node, Node]]:
    """The first value and the parameter of each array that a `while` carries."""
    if control.node.op != "while":
        return []
    pairs = zip(control.node.args, control.node.detail.parameters, strict=True)
    return [(first, own) for first, own in pairs if own.size is not None and own in memory.live]


class Placement:
    """Assigns a buffer to each array of a region. `body` is its statements, with copies added."""

    def __init__(
        self, memory: Allocator, body: list, outputs: Sequence[Output], writable: Writable
    ) -> None:
        self._memory, self._holds, self._writable = memory, dict(writable), writable
        accesses = [_Accesses(statement, memory) for statement in body]
        self._last_use = {
            a: now for now, each in enumerate(accesses) for a in (*each.reads, *each.bases)
        }
        """For each array, the position of the last statement that reads it."""
        self._last_use |= {array: len(body) for array, _, _ in outputs}
        self._destinations: dict[Node, Buffer] = {}
        """The output buffer for each output, and for the arrays that it is an update of."""
        for array, buffer, _ in outputs:
            while buffer in writable and array.size is not None:
                self._destinations[array] = buffer
                if array.op != "store":
                    break
                array = array.args[0]
        self.body: list = []
        for self._now, (statement, self._access) in enumerate(zip(body, accesses, strict=True)):
            for store in self._access.stores:
                self._place(store, store.args[0])
            if isinstance(statement, Control):
                (self._loop if statement.node.op == "while" else self._switch)(statement)
            self.body.append(statement)
            if self._access.reads or self._access.stores or isinstance(statement, Control):
                self._release(self._now)
        self._copy_outputs(outputs)
        self._release(len(body))

    def _release(self, now: int) -> None:
        """Free the region's own buffers whose arrays are not read after statement `now`."""
        for buffer, array in list(self._holds.items()):
            if buffer not in self._writable and self._last_use.get(array, -1) <= now:
                del self._holds[buffer]
                self._memory.release(buffer)

    def _is_last_use(self, array: Node, successor: Node) -> bool:
        """Whether this statement is the last to read `array`, and its buffer fits `successor`."""
        buffer = self._memory.buffers.get(array)
        if buffer is None or self._holds.get(buffer) is not array:
            return False
        wanted = successor.dtype, successor.size, successor in self._memory.varying
        fits = (array.dtype, array.size, buffer.varying) == wanted
        return fits and self._last_use.get(array) == self._now

    def _place(self, array: Node, base: Node) -> Buffer:
        """Find a buffer for `array`, which begins as `base`: an array, a scalar or undefined.

        In order of preference it is the buffer of `base`, the output's own, one whose array this
        statement is the last to read, or a new one.
        """
        memory, is_undefined = self._memory, base.op == "undefined"
        assert array.size is not None
        if self._may_reuse(base, array):
            return self._assign(memory.buffers[base], array)
        buffer = self._destinations.get(array)
        if buffer is not None and (old := self._holds[buffer]) is not None:
            is_dead = self._last_use.get(old, -1) < self._now
            buffer = buffer if is_dead or (is_undefined and self._may_reuse(old, array)) else None
        if buffer is None and is_undefined:
            # Writing over what has just been read keeps a chain of passes within the cache.
            reusable = (
                memory.buffers[old] for old in self._access.reads if self._may_reuse(old, array)
            )
            buffer = next((each for each in reusable if each not in self._writable), None)
        if buffer is None or buffer.varying != (array in memory.varying):
            buffer = memory.allocate(array.dtype, array.size, array in memory.varying)
        if not is_undefined:
            self.body.append(Copy(buffer, memory.of(base)))
        return self._assign(buffer, array)

    def _may_reuse(self, array: Node, successor: Node) -> bool:
        return self._is_last_use(array, successor) and self._access.may_overwrite(array, successor)

    def _assign(self, buffer: Buffer, array: Node) -> Buffer:
        self._memory.buffers[array], self._holds[buffer] = buffer, array
        self._last_use.setdefault(array, self._now)
        return buffer

    def _loop(self, control: Control) -> None:
        memory, region = self._memory, control.node.detail
        results = {each.detail: each for each in control.results}
        outputs: list[Output] = []
        writable: Writable = {}
        for first, own in _carried(control, memory):
            result = results.get(own.detail)
            if result in self._destinations:
                self._destinations[own] = self._destinations[result]
            buffer = self._place(own, first)
            # A lane that has left the loop must find its result untouched.
            masked = result is not None and control.node in memory.varying
            outputs.append((region.results[own.detail], buffer, masked))
            writable |= {} if masked else {buffer: own}
            if result is not None:
                self._assign(buffer, result)
        control.bodies = [Placement(memory, control.bodies[0], outputs, writable).body]

    def _switch(self, control: Control) -> None:
        memory, branches = self._memory, control.node.detail
        masked = control.node in memory.varying
        writable: Writable = {}
        results = [each for each in control.results if each.size is not None]
        for result in results:
            # An array that some branch returns as it is need not move.
            others = {
                b.results[each.detail] for b in branches for each in results if each is not result
            }
            given = (branch.results[result.detail] for branch in branches)
            kept = [
                each for each in given if each not in others and self._is_last_use(each, result)
            ]
            if kept:
                self._assign(memory.buffers[kept[0]], result)
            else:
                buffer = self._place(result, result.graph.undefined(result.dtype))
                writable |= {} if masked else {buffer: None}
        for place, branch in enumerate(branches):
            outputs = [(branch.results[r.detail], memory.buffers[r], masked) for r in results]
            control.bodies[place] = Placement(memory, control.bodies[place], outputs, writable).body

    def _copy_outputs(self, outputs: Sequence[Output]) -> None:
        """Copy the outputs that are not yet in place, as if all at once."""
        memory = self._memory
        copies = [
            Copy(to, memory.of(array), masked)
            for array, to, masked in outputs
            if memory.of(array) is not to
        ]
        targets, spares = {copy.target for copy in copies}, []
        for copy in copies:
            if isinstance(source := copy.source, Buffer) and source in targets:
                spares.append(memory.allocate(source.dtype, source.size, source.varying))
                self.body.append(Copy(spares[-1], source))
                copy.source = spares[-1]
        self.body += copies
        for spare in spares:
            memory.release(spare)
