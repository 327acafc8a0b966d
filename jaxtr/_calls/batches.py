"""An objective that takes `data`, traced once for each length of batch.

Each trace is given `places`: the indices of its batch's rows, or `None` if there is no data.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxtr._inputs.batching import Batching
from jaxtr._inputs.warn import warn
from jaxtr._tracing import bodies, survey
from jaxtr._tracing.functions import Draft, Function
from jaxtr._xla.control import vary, varying_axes

SUMMED = (
    "With data, fun must return the mean over a batch's rows, but it does not divide by their "
    "number. The result would depend on batch_size. Use jnp.mean in the place of a sum."
)
DIVIDED = (
    "With data, each row's residuals must be its own, but these change with the length of the "
    "batch. The result would depend on batch_size. Scale them by a fixed number."
)


@dataclass(frozen=True)
class Batches:
    """Which trace of the objective, among a call's functions, takes each length of batch."""

    batching: Batching | None = None
    has_single_rows: bool = False
    """Whether a row can be evaluated alone, as a Jacobian by rows needs."""

    def name(self, places: Any) -> str:
        """The key, among the call's functions, of the trace that takes this many `places`."""
        is_full = self.batching is None or len(places) == self.batching.size
        return "fun" if is_full else f"fun of {len(places)}"

    def examples(self, x: Any) -> dict[str, Any]:
        """For each trace of the objective, by its name, example `places` to trace it with."""
        if self.batching is None:
            return {"fun": None}
        lengths = self.batching.lengths + [1] * self.has_single_rows
        examples = (typed_like(np.zeros(length, np.int32), x) for length in lengths)
        return {self.name(places): places for places in examples}

    def merged(self, aux: Callable[[Any], Any]) -> Any:
        """The aux of all the rows, from `aux(places)` of each batch."""
        if self.batching is None:
            return aux(None)
        return jax.tree.map(self.batching.merged, *self.batching.map(aux))


def typed_like(places: Any, x: Any) -> Any:
    """`places`, marked as varying over the same `shard_map` axes as `x`."""
    return vary(places, varying_axes(x))


def read_batches(
    trace: Callable[[Any], Function], x: list, batching: Batching | None, squares: bool
) -> tuple[dict[str, Function], Batches]:
    """Call `trace(places)` for each length of batch, and warn if the batch size would matter.

    Residuals (`squares`) also get a trace of a single row, if each depends on its own row alone.
    """
    batches = Batches(batching)
    functions = {name: trace(places) for name, places in batches.examples(x).items()}
    if batching is None or (batching.count == 1 and not squares):
        return functions, batches
    single = typed_like(np.zeros(1, np.int32), x)
    try:
        of_one = functions.get(batches.name(single)) or trace(single)
    except Exception:  # A function need not take one row, and fails in its own way.
        return functions, batches
    # A constant that changes with the batch's length is taken as a division by it, as in a mean.
    full = _draft(functions["fun"])
    divides = _numbers(full) != _numbers(_draft(of_one))
    if batching.count > 1 and batching.size > 1 and divides == squares:
        warn(DIVIDED if squares else SUMMED)
    rows = batching.size * batching.shards
    if not squares or divides or survey.mixes_rows(bodies.bare(full.closed), rows):
        return functions, batches
    return functions | {batches.name(single): of_one}, Batches(batching, has_single_rows=True)


def _draft(function: Function) -> Draft:
    assert isinstance(function.body, Draft)
    return function.body


def _numbers(draft: Draft) -> frozenset:
    """The bytes of each floating-point scalar constant in a trace."""
    pairs = zip(draft.form.values, draft.form.marks, strict=True)
    return frozenset(mark for value, mark in pairs if mark and value.dtype.kind == "f")
