"""The weights of an L1 term, and the mistakes that are made with them."""

from typing import Any

import jax
import numpy as np

from jaxtr._inputs.leaves import arrays_with_paths, is_traced
from jaxtr._inputs.prefixes import for_each_leaf
from jaxtr._inputs.starts import numbers_as_arrays


def check_weights(l1: Any, x0: Any) -> Any:
    """`l1`, with arrays for its numbers. Raise if a weight is negative, not finite or not real."""
    with jax.ensure_compile_time_eval():
        spread = for_each_leaf(l1, x0, 0.0, "l1")
    for (path, leaf), weights in zip(arrays_with_paths(x0), spread, strict=True):
        if weights is None:
            continue
        place = "x0" + jax.tree_util.keystr(path)
        if weights.dtype.kind in "bc":
            raise TypeError(f"l1 must hold real numbers, but for {place} it is {weights.dtype}.")
        known = None if is_traced(weights) else np.asarray(weights)
        if known is not None and (wrong := known[~((known >= 0) & (known < np.inf))]).size:
            raise ValueError(
                f"l1 must be finite and not negative, but for {place} it holds {wrong[0]}. Give 0 "
                "for a variable with no penalty, and use fixed to hold one at zero."
            )
        if leaf.dtype.kind == "c" and (known is None or known.any()):
            raise TypeError(
                f"l1 is for real variables, and {place} is complex. Leave it out of l1, or make "
                "its real and imaginary parts two variables."
            )
    return numbers_as_arrays(l1, (int, float))
