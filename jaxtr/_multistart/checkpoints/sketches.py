"""Sketches: short summaries by which to compare large arrays, exactly or up to rounding."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtr._calls.digests import BLOCK_ENTRIES, digest
from jaxtr._inputs.leaves import is_variable
from jaxtr._multistart.devices import to_host

# Two libraries may compute an entry this many roundings apart.
ROUNDINGS = 16


def projections(array: np.ndarray) -> np.ndarray:
    """Two sums of an array's finite entries, under fixed random weights of variance 1."""
    # Of NumPy's generators, only the legacy one promises the same stream in every version.
    generator, total = np.random.RandomState(0), np.zeros(2)
    for start in range(0, array.size, BLOCK_ENTRIES):
        block = _finite_parts(array.flat[start : start + BLOCK_ENTRIES])
        total += block @ generator.standard_normal((len(block), 2))
    return total


def sketch(values: list) -> dict[str, Any]:
    """The sketch of a list of arrays and plain values.

    `exact` is a digest of all of it, and `frame` of all but the finite floats. For each array of
    floats, `sums` has its two projections and how far rounding may move them.
    """
    leaves = jax.tree.leaves(to_host(values))
    floats = [np.asarray(leaf) for leaf in leaves if is_variable(leaf)]
    frame = [_without_finite_entries(leaf) if is_variable(leaf) else leaf for leaf in leaves]
    with np.errstate(all="ignore"):
        sums = [np.nan_to_num([*projections(a), _rounding(a)]).tolist() for a in floats]
    return {"exact": digest(leaves), "frame": digest(frame), "sums": sums}


def agree(ours: dict[str, Any], theirs: dict[str, Any], exactly: bool) -> bool:
    """Whether two sketches are of the same values: bit for bit, or else up to rounding."""
    if exactly or ours["frame"] != theirs["frame"]:
        return ours["exact"] == theirs["exact"]
    new, old = (np.reshape(each["sums"], (-1, 3)) for each in (ours, theirs))
    return bool(np.all(np.abs(new - old)[:, :2] <= ROUNDINGS * new[:, 2:]))


def _finite_parts(entries: np.ndarray) -> np.ndarray:
    parts = entries.astype(complex).view(float) if np.iscomplexobj(entries) else entries
    return np.nan_to_num(parts.astype(float), posinf=0, neginf=0)


def _without_finite_entries(array: Any) -> np.ndarray:
    array = np.asarray(array)
    return np.where(np.isfinite(array), np.zeros((), array.dtype), array)


def _rounding(array: np.ndarray) -> float:
    """How far a projection moves if every entry is rounded anew."""
    return float(jnp.finfo(array.dtype).eps) * float(np.linalg.norm(_finite_parts(array.ravel())))
