"""Printing the statements that have no others inside them."""

from functools import partial

from jaxtr._backends.kernel.ir.nodes import INDEX, Node
from jaxtr._backends.kernel.ir.statements import Procedure, Reload
from jaxtr._backends.kernel.printing.addressing import Addressing, LinearOffset, Place
from jaxtr._backends.kernel.printing.instructions import TRUE, LLVMValue, constant


class Expressions:
    """Prints the simple statements of a function, and tracks the LLVM operand of each node."""

    def __init__(self, function: Procedure, memory: Addressing) -> None:
        self.function, self.out, self.memory = function, memory.writer, memory
        self.values: dict[Node, LLVMValue] = {}
        self.vector_index: Node | None = None
        """The index whose iterations fill the lanes, if any does."""
        self.iteration_mask: LLVMValue | None = None
        """The lanes in which this iteration of a loop takes effect. `None` means all of them."""

    def value(self, node: Node) -> LLVMValue:
        """The operand for a node that has been printed, or that needs no statement."""
        if node.op == "const":
            return constant(node.detail, node.dtype)
        if node.op == "affine" or node is self.vector_index:
            return self.memory.offset_value(self._offset(node))
        return self.values[node]

    def _offset(self, node: Node) -> LinearOffset:
        if node.op == "const":
            return LinearOffset(None, node.detail)
        known, coefficients = node.detail if node.op == "affine" else (0, (1,))
        terms = node.args if node.op == "affine" else (node,)
        base, stride = None, 0
        for coefficient, each in zip(coefficients, terms, strict=True):
            stride += coefficient * (each is self.vector_index)
            term = self.values[each]
            if coefficient != 1:
                term = self.out.apply("mul", term, constant(coefficient, INDEX))
            base = term if base is None else self.out.apply("add", base, term)
        return LinearOffset(base, known, stride)

    def _loaded(self, array: Node, offset: Node) -> LLVMValue:
        place: Place = self.function.buffers.get(array, array)
        return self.memory.load(place, self._offset(offset))

    def reload(self, statement: Reload) -> None:
        """Print the load of a value that an earlier loop has stored."""
        self.values[statement.node] = self._loaded(statement.array, statement.offset)

    def compute(self, node: Node) -> None:
        """Print the instructions that compute a scalar node."""
        self.values[node] = self._loaded(*node.args) if node.op == "load" else self._applied(node)

    def _applied(self, node: Node) -> LLVMValue:
        out, args = self.out, list(map(self.value, node.args))
        if node.op in ("convert", "bitcast"):
            return out.cast(node.op, args[0], node.dtype)
        if node.op == "foreign":
            return self._foreign(node.detail, *args)
        if node.op == "fma":
            for place, negated in zip((0, 2), node.detail, strict=True):
                args[place] = out.apply("neg", args[place]) if negated else args[place]
        return out.apply(node.op, *args)

    def _foreign(self, name: str, guard: LLVMValue, *args: LLVMValue) -> LLVMValue:
        out, is_vector = self.out, any(each.is_vector for each in (guard, *args))
        args = tuple(out.vector(each, is_vector) for each in args)
        call = partial(out.call_in_each_lane if is_vector else out.call_c, name, *args)
        if guard == TRUE:
            return call()
        return out.only_if(out.any(guard), [args[0]], lambda: [call()], rare=True)[0]

    def write(self, store: Node) -> None:
        """Print the writes of a `store`. Where a guard is false, the old entry is written back."""
        out, buffer, combine = self.out, self.function.buffers[store], store.detail.combine
        for offset, node, guard in store.writes():
            place, value, wanted = self._offset(offset), self.value(node), self.value(guard)
            if self.iteration_mask is not None:
                wanted = (
                    self.iteration_mask
                    if wanted == TRUE
                    else out.apply("and", wanted, self.iteration_mask)
                )
            if combine is not None or wanted != TRUE:
                old = self.memory.load(buffer, place)
                value = value if combine is None else out.apply(combine, old, value)
                value = value if wanted == TRUE else out.apply("select", wanted, value, old)
            self.memory.store(buffer, place, value)

    def accumulated(self, reduction: Node, total: LLVMValue) -> LLVMValue:
        """The running total of a reduction, after adding in this iteration's term."""
        out, args = self.out, list(map(self.value, reduction.args))
        if len(args) == 2:
            new = out.apply("fma", *args, total)
        else:
            new = out.apply(reduction.detail[0], total, *args)
        return (
            new
            if self.iteration_mask is None
            else out.apply("select", self.iteration_mask, new, total)
        )
