"""`data`: a pytree of arrays that share their rows."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtr._inputs import tables
from jaxtr._inputs.arrays import FOR_DATES, admitted, is_dates
from jaxtr._inputs.leaves import is_array


def as_rows(data: Any) -> Any:
    """`data` as a pytree of JAX's arrays, or an error if they do not share their first axis."""

    def is_column(node: Any) -> bool:
        if type(node) not in (list, tuple) or not node:
            return False
        # An inner list of lists is a matrix, as from `tolist`. The outermost holds columns.
        is_inner = type(node) is list and node is not data
        return all(map(np.isscalar, jax.tree.leaves(node) if is_inner else node))

    def as_array(leaf: Any) -> Any:
        return np.asarray(leaf) if is_column(leaf) else tables.as_arrays(leaf)

    data = admitted("data", jax.tree.map(as_array, data, is_leaf=is_column))
    counts: dict[int, str] = {}
    for path, leaf in jax.tree.leaves_with_path(data):
        place = "data" + jax.tree_util.keystr(path)
        if is_dates(leaf):
            raise TypeError(f"{place} holds dates or durations. {FOR_DATES}")
        if not is_array(leaf) or leaf.ndim == 0:
            raise TypeError(
                f"{place} must be an array of numbers with the rows first, not {leaf!r:.60}. Pass "
                "what the rows share in args."
            )
        counts.setdefault(len(leaf), place)
    if len(counts) > 1:
        found = " and ".join(f"{place} has {count:,}" for count, place in counts.items())
        raise ValueError(f"The arrays of data must have the same number of rows, but {found}.")
    if not any(counts):
        raise ValueError("data has no rows.")
    return jax.tree.map(lambda a: jnp.array(a) if isinstance(a, np.ndarray) else a, data)
