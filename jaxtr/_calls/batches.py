"""An objective that takes `data`, traced once for each length of batch.

Each trace of an objective is given the places of its batch's rows, or `None` if there is no data.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxtr._inputs.batching import Batching
from jaxtr._tracing.functions import Draft, Function
from jaxtr._xla.control import vary, varying_axes


@dataclass(frozen=True)
class Batches:
    """Which of a call's functions takes which batch."""

    batching: Batching | None = None
    has_single_rows: bool = False
    """Whether a row can be evaluated alone, as a Jacobian by rows needs."""

    def name(self, places: Any) -> str:
        """That of the function for these places."""
        is_full = self.batching is None or len(places) == self.batching.size
        return "fun" if is_full else f"fun of {len(places)}"

    def examples(self, x: Any) -> dict[str, Any]:
        """For each function, places to trace it with."""
        if self.batching is None:
            return {"fun": None}
        lengths = self.batching.lengths + [1] * self.has_single_rows
        examples = (typed_like(np.zeros(length, np.int32), x) for length in lengths)
        return {self.name(places): places for places in examples}

    def merged(self, aux: Callable[[Any], Any]) -> Any:
        """That of all the rows, from `aux(places)`."""
        if self.batching is None:
            return aux(None)
        return jax.tree.map(self.batching.merged, *self.batching.map(aux))


def typed_like(places: Any, x: Any) -> Any:
    """Inside `shard_map`, places differ between devices wherever `x` does."""
    return vary(places, varying_axes(x))


def read_batches(
    trace: Callable[[Any], Function], x: list, batching: Batching | None, squares: bool
) -> tuple[dict[str, Function], Batches]:
    """`trace(places)` for each length of batch and, for residuals, for a single row."""
    batches = Batches(batching, has_single_rows=squares and batching is not None)
    functions = {name: trace(places) for name, places in batches.examples(x).items()}
    # If a number in the function changes with the length, it divides by that, as a mean does.
    if batches.has_single_rows and len(set(map(_numbers, functions.values()))) > 1:
        batches = Batches(batching)
    return {name: functions[name] for name in batches.examples(x)}, batches


def _numbers(function: Function) -> frozenset:
    assert isinstance(function.body, Draft)
    form = function.body.form
    pairs = zip(form.values, form.marks, strict=True)
    return frozenset(mark for value, mark in pairs if mark and value.dtype.kind == "f")
