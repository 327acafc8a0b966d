"""Counting what a compiled program is made of, from the text of its optimised HLO."""

import re
from typing import NamedTuple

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


def first_turn(text: str) -> Turn:
    """Count a turn of the first method's loop: the largest that lies in no branch."""
    found = _COMPUTATION.findall(text)
    computations = {name: _INSTRUCTION.findall(body) for _, name, body in found}

    def reached(operation: str, rest: str) -> list[tuple[str, str]]:
        nested = " ".join(_BODIES.findall(rest)) * (operation in ("while", "conditional", "call"))
        inside = [
            each for name in re.findall(r"%([^\s,}]+)", nested) for each in computations[name]
        ]
        return [(operation, rest), *(deep for each in inside for deep in reached(*each))]

    entry = next(computations[name] for is_entry, name, _ in found if is_entry)
    certain = (deep for each in entry if each[0] != "conditional" for deep in reached(*each))
    loop = max((reached(*each) for each in certain if each[0] == "while"), key=len)
    operations = [operation for operation, _ in loop if operation not in FREE | {"call"}]
    waits = sum(operation in ("while", "conditional") for operation in operations)
    return Turn(len(operations) - waits, waits)
