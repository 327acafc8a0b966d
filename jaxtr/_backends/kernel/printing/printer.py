"""Printing the statements of a function of the IR.

In a batch on a CPU, a vector holds one value of several members. A `while` or a branch then carries
a mask of the lanes that are active, and is jumped over if there are none. For a single member, a
vector holds successive iterations of an innermost loop instead. A GPU's thread has no vectors.
"""

from functools import partial

from jaxtr._backends.kernel.ir.nodes import Node
from jaxtr._backends.kernel.ir.statements import Control, Copy, For, Reload, Write
from jaxtr._backends.kernel.printing.counted_loops import CountedLoop
from jaxtr._backends.kernel.printing.expressions import Expressions
from jaxtr._backends.kernel.printing.instructions import TRUE, LLVMValue


class Printer:
    """Prints the body of one function, from the writer's present line on."""

    def __init__(self, scope: Expressions, active: LLVMValue = TRUE) -> None:
        """`active` is a vector if members fill the lanes, and says which of them hold one."""
        self._function, self._out, self._scope = scope.function, scope.out, scope
        self._active, self._lanes = active, scope.out.width if active.is_vector else 1

    def print(self) -> LLVMValue:
        """Print the function's body, and return the flag that it computes."""
        self._block(self._function.body)
        return self._scope.value(self._function.flag)

    def _block(self, body: list) -> None:
        scope = self._scope
        for statement in body:
            match statement:
                case Node():
                    scope.compute(statement)
                case Write():
                    scope.write(statement.store)
                case Reload():
                    scope.reload(statement)
                case For():
                    CountedLoop(statement, scope, self._lanes, self._block).print()
                case Copy(source=Node(size=None) as scalar):
                    scope.memory.fill(statement.target, scope.value(scalar))
                case Copy():
                    mask = self._active if statement.masked else None
                    scope.memory.copy(statement.target, statement.source, mask)
                case Control():
                    (self._while if statement.node.op == "while" else self._switch)(statement)

    def _while(self, control: Control) -> None:
        out, scope, loop, outer = self._out, self._scope, control.node, self._active
        region, live, varying = loop.detail, self._function.live, self._function.varying
        masked = loop in varying
        carried = [each for each in region.parameters[1:] if each.size is None and each in live]
        leaving = {each.detail: each for each in control.results}

        def going(active: LLVMValue, test: Node) -> LLVMValue:
            return out.apply("and", active, scope.value(test)) if masked else scope.value(test)

        def following(parameter: Node, active: LLVMValue) -> LLVMValue:
            new = scope.value(region.results[parameter.detail])
            # A lane that has left the loop keeps its result.
            if masked and parameter.detail in leaving:
                return out.apply("select", active, new, scope.values[parameter])
            return new

        def iterate(values: list[LLVMValue]) -> tuple[LLVMValue, list[LLVMValue]]:
            active, *own = values
            scope.values |= zip(carried, own, strict=True)
            self._active = active if masked else outer
            self._block(control.bodies[0])
            again = going(active, region.results[0])
            return out.any(again), [again, *(following(each, active) for each in carried)]

        starts = (out.vector(scope.value(loop.args[p.detail]), p in varying) for p in carried)
        first = [going(outer, loop.args[0]), *starts]
        _, *last = out.only_if(out.any(first[0]), first, lambda: out.repeat(first, iterate))
        for parameter, value in zip(carried, last, strict=True):
            if parameter.detail in leaving:
                scope.values[leaving[parameter.detail]] = value
        self._active = outer

    def _switch(self, control: Control) -> None:
        """The branches follow one another, and each replaces the results in its own lanes."""
        out, scope, switch, outer = self._out, self._scope, control.node, self._active
        masked = switch in self._function.varying
        results = [each for each in control.results if each.size is None]
        values = [
            LLVMValue("undef", each.dtype, each in self._function.varying) for each in results
        ]

        def run(
            body: list, given: list[Node], taken: LLVMValue, olds: list[LLVMValue]
        ) -> list[LLVMValue]:
            self._block(body)
            merged = []
            for result, old in zip(results, olds, strict=True):
                new = scope.value(given[result.detail])
                if old.text != "undef" and (masked or not body):
                    new = out.apply("select", taken, new, old)
                merged.append(out.vector(new, old.is_vector))
            return merged

        # A branch with nothing to compute goes first, and needs no jump.
        branches = zip(control.bodies, switch.detail, map(scope.value, switch.args), strict=True)
        for body, region, taken in sorted(branches, key=lambda each: bool(each[0])):
            self._active = out.apply("and", outer, taken) if masked else outer
            step = partial(run, body, region.results, taken, values)
            wanted = self._active if masked else taken
            values = out.only_if(out.any(wanted), values, step) if body else step()
        scope.values |= zip(results, values, strict=True)
        self._active = outer
