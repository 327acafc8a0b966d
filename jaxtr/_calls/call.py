"""The records of a call: as the caller made it, and as the compiled program sees it.

The program sees only traces and lists of arrays, so it is never out of date, and keeps none of the
caller's objects alive. The pytrees are put back around its results.
"""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from jax import Array

from jaxtr._calls.batches import Batches, typed_like
from jaxtr._calls.options import Options
from jaxtr._inputs.interleaving import Interleaving
from jaxtr._inputs.leaves import Split
from jaxtr._problem.problem import WarmStart
from jaxtr._sparsity.structure import Structure
from jaxtr._tracing.functions import Draft, Function


class Call(NamedTuple):
    """The caller's functions and pytrees, after `check`."""

    fun: Callable
    x0: Any
    args: tuple = ()
    bounds: Any = None
    eq: Callable | None = None
    ineq: Callable | None = None
    gtol: Array | None = None
    max_steps: Array | None = None
    x_scale: Any = None
    preconditioner: Callable | None = None
    f_scale: Array | None = None
    warm_start: WarmStart | None = None
    fixed: Any = None
    data: Any = None
    batch_size: int | None = None
    first_rows: Array | None = None
    """The number of rows that the sample of a `warm_start` had reached."""
    l1: Any = None


class Inputs(NamedTuple):
    """What the compiled program is given. The lists hold an entry for each array of a pytree."""

    functions: dict[str, Function]
    """"fun" returns the lists of its output and of its aux; each of the others returns one.
    "fun" takes `places` before `x`, and `batches` names its other traces."""
    x0: list[Array]
    args: list[Array]
    """The arrays of `args`, followed by those of `data`."""
    bounds: tuple[list, list] | None
    x_scale: list | None
    gtol: Array | None
    max_steps: Array | None
    f_scale: Array | None
    warm_start: WarmStart | None = None
    fixed: list | None = None
    first_rows: Array | None = None
    l1: list | None = None
    batches: Batches = Batches()
    interleaving: Interleaving | None = None
    structure: Structure | None = None

    @property
    def constraints(self) -> list[str]:
        """Which of "eq" and "ineq" are among the functions."""
        return [name for name in ("eq", "ineq") if name in self.functions]

    def objective(self, places: Array | None, x: list[Array]) -> tuple[list[Array], list[Array]]:
        """The output and the aux. With `data`, those of the rows at `places`."""
        return self.functions[self.batches.name(places)](typed_like(places, x), x, *self.args)


@dataclass(frozen=True, eq=False)
class Reading:
    """A call whose functions have just been traced, with the `Inputs` of its program."""

    call: Call
    options: Options
    inputs: Inputs
    trees: dict[str, Split]
    """The pytrees of "x" and, if there are any, of "aux", "eq" and "ineq", without their arrays."""

    @property
    def drafts(self) -> dict[str, Draft]:
        """The traced functions."""
        bodies = {name: function.body for name, function in self.inputs.functions.items()}
        return {name: body for name, body in bodies.items() if isinstance(body, Draft)}

    def owner(self, name: str) -> Any:
        """The caller's object behind a function. A cache entry that holds its data dies with it."""
        function = inspect.unwrap(getattr(self.call, name, self.call.fun))
        return getattr(function, "__self__", function)
