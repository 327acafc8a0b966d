"""Counting what a compiled program is made of, from the text of its optimised HLO."""

import re
from collections.abc import Iterable
from typing import NamedTuple

from jaxtr._xla.marks import ITERATIONS

# These move no data, so they launch nothing.
FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier"}
# The host waits for a loop's test or a branch's condition about as long as for so many launches.
LAUNCHES_PER_WAIT = 4

_COMPUTATION = re.compile(r"^(ENTRY )?%(\S+) \(.*?\{\n(.*?)^\}", re.DOTALL | re.MULTILINE)
_INSTRUCTION = re.compile(r"^\s*(?:ROOT )?%\S+ = (?:\(.*?\)|\S+) ([\w-]+)\((.*)$", re.MULTILINE)
_BODIES = re.compile(r"(?:condition|body|to_apply|_computations?)=(%[^\s,]+|\{[^}]*\})")


class Turn(NamedTuple):
    """One turn of a loop, with both sides of each branch and one turn of each inner loop."""

    kernels: int
    waits: int

    @property
    def launches(self) -> int:
        """Both, as one cost."""
        return self.kernels + LAUNCHES_PER_WAIT * self.waits

    def __str__(self) -> str:
        return f"{self.kernels}, {self.waits}"


def fusions(text: str) -> int:
    """How many fused operations there are. Compile time is roughly in proportion."""
    return text.count(" fusion(")


class _Program:
    def __init__(self, text: str) -> None:
        found = _COMPUTATION.findall(text)
        self._computations = {name: _INSTRUCTION.findall(body) for _, name, body in found}
        self.entry = next(self._computations[name] for is_entry, name, _ in found if is_entry)

    def reached(self, operation: str, rest: str) -> list[tuple[str, str]]:
        nested = " ".join(_BODIES.findall(rest)) * (operation in ("while", "conditional", "call"))
        names = re.findall(r"%([^\s,}]+)", nested)
        inside = [each for name in names for each in self._computations[name]]
        return [(operation, rest), *(deep for each in inside for deep in self.reached(*each))]


def _counted(instructions: Iterable[tuple[str, str]]) -> Turn:
    operations = [operation for operation, _ in instructions if operation not in FREE | {"call"}]
    waits = sum(operation in ("while", "conditional") for operation in operations)
    return Turn(len(operations) - waits, waits)


def whole(text: str) -> Turn:
    """Count all of a program, with one turn of each loop."""
    program = _Program(text)
    return _counted(deep for each in program.entry for deep in program.reached(*each))


def first_turn(text: str) -> Turn:
    """Count a turn of the first method's loop, which lies in no branch.

    jaxtr names that loop. A peer's is taken to be its largest.
    """
    program = _Program(text)
    outside = (each for each in program.entry if each[0] != "conditional")
    certain = (deep for each in outside for deep in program.reached(*each))
    loops = [each for each in certain if each[0] == "while"]
    named = [each for each in loops if f'{ITERATIONS}/while"' in each[1]]
    return _counted(max((program.reached(*each) for each in named or loops), key=len))
