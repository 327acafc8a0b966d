"""The types that the rules of dependence take and return."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxtr._tracing.dependence.known import Consulted, Known
from jaxtr._tracing.dependence.rows import Budget, Rows

ArrayInfo = Rows | Known | None
"""What the analysis has for an array: its dependence on the variables, or else its value.

`None` is an array that depends on no variable, and is known only when the program runs.
"""

TRACED_INDEX = (
    "an index is not known while tracing: it depends on x, or is an argument of jit or vmap, which "
    "the function should close over instead"
)

ROUNDED_INDEX = "an index rests on how a number is rounded, and should be computed beforehand"


@dataclass
class Context:
    """The state that the rules share during the analysis of one problem."""

    budget: Budget
    consulted: Consulted = field(default_factory=Consulted)
    caveats: list[str] = field(default_factory=list)
    """Reasons why the pattern may have more nonzeros than the true one."""

    def indices(self, values: Sequence[ArrayInfo]) -> list[np.ndarray] | None:
        """The values of some indices, if all are known."""
        known = [value for value in values if isinstance(value, Known)]
        read = [index for index in map(self.consulted.read, known) if index is not None]
        if len(read) == len(values):
            return read
        self.caveats.append(TRACED_INDEX if len(known) < len(values) else ROUNDED_INDEX)
        return None


Rule = Callable[[Context, Any, list[ArrayInfo]], Sequence[ArrayInfo] | None]


def dependent(inputs: Sequence[ArrayInfo]) -> list[Rows]:
    """The arrays among `inputs` that depend on the variables."""
    return [value for value in inputs if isinstance(value, Rows)]


def shape_of(equation: Any) -> tuple[int, ...]:
    """The shape of an equation's first output."""
    return equation.outvars[0].aval.shape
