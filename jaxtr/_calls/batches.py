"""An objective that takes `data`, traced once for each length of batch."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxtr._inputs.rows import Batching
from jaxtr._tracing.functions import Draft, Function


@dataclass(frozen=True)
class BatchFunctions:
    """Which of a call's functions takes which batch. Each is given the places of the rows."""

    batching: Batching
    has_single_rows: bool = False
    """Whether one row can be evaluated alone, as a Jacobian by rows needs."""

    def name(self, places: Array) -> str:
        """That of the function for so many places."""
        return "fun" if len(places) == self.batching.size else f"fun of {len(places)}"

    @property
    def examples(self) -> dict[str, tuple[Array]]:
        """For each function, places to trace it with."""
        lengths = self.batching.lengths + [1] * self.has_single_rows
        return {self.name(places := jnp.zeros(n, jnp.int32)): (places,) for n in lengths}


def read_batches(
    trace: Callable[[Array], Function], batching: Batching, squares: bool
) -> tuple[dict[str, Function], BatchFunctions]:
    """`trace(places)` for each length of batch and, for residuals, for a single row."""
    batches = BatchFunctions(batching, has_single_rows=squares)
    functions = {name: trace(*places) for name, places in batches.examples.items()}
    # A function whose numbers change with the length has divided by it, as in a mean over the batch.
    if len(set(map(_numbers, functions.values()))) > 1:
        batches = BatchFunctions(batching)
    return {name: functions[name] for name in batches.examples}, batches


def _numbers(function: Function) -> frozenset:
    assert isinstance(function.body, Draft)
    form = function.body.form
    pairs = zip(form.values, form.marks, strict=True)
    return frozenset(mark for value, mark in pairs if mark and value.dtype.kind == "f")


def whole_aux(batches: BatchFunctions | None, aux: Callable[..., Any]) -> Any:
    """`aux()` or, with `data`, `aux(places)` merged over the batches."""
    if batches is None:
        return aux()
    return jax.tree.map(batches.batching.merged, *batches.batching.map(aux))
