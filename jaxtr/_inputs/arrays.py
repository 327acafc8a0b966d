"""The conversions and checks that every array of data gets, in a pytree or in a table.

JAX ignores a mask, wraps an integer that is too wide for it, rounds float64 in silence, and may
read a NumPy buffer after the call has returned.
"""

from typing import Any

import jax
import numpy as np

from jaxtr._inputs.leaves import is_array
from jaxtr._inputs.warn import warn

# Rounding that moves the entries by more than this share of their range is worth a warning.
COARSE = 1e-4
FLOAT64 = 'or call jax.config.update("jax_enable_x64", True) first.'
FOR_DATES = 'Give the time since a start, such as (t - t.min()) / np.timedelta64(1, "s").'


def admitted(name: str, tree: Any) -> Any:
    """A pytree with `plain` NumPy arrays. Warn of any that float32 will round coarsely.

    `name` is the argument's, for the warning. A node whose type has the attribute `is_admitted` has
    been checked already, and is skipped.
    """

    def admit(path: tuple, leaf: Any) -> Any:
        if not isinstance(leaf, np.ndarray | np.generic):
            return leaf
        check_rounding(name + jax.tree_util.keystr(path), leaf := plain(leaf))
        return leaf

    return jax.tree.map_with_path(admit, tree, is_leaf=lambda n: hasattr(type(n), "is_admitted"))


def plain(leaf: Any) -> Any:
    """A NumPy array with no mask, and with floats for integers that JAX would wrap."""
    if not isinstance(leaf, np.ndarray | np.generic) or not is_array(leaf):
        return leaf
    leaf = unmasked(leaf)
    if leaf.dtype.kind in "iu" and leaf.size and _is_narrowed(leaf.dtype):
        limits = np.iinfo(jax.dtypes.canonicalize_dtype(leaf.dtype))
        return leaf if limits.min <= leaf.min() and leaf.max() <= limits.max else leaf.astype(float)
    return leaf


def unmasked(leaf: Any) -> Any:
    """A masked array as a plain one, with NaN where it was masked. Other leaves are unchanged."""
    if not np.ma.isMaskedArray(leaf):
        return leaf
    return np.ma.filled(leaf * 1.0, np.nan) if np.ma.is_masked(leaf) else np.ma.getdata(leaf)


def copied(leaf: Any) -> Any:
    """A copy of a NumPy array, which the caller might change while a solve still reads it.

    An array whose dtype JAX will narrow is left alone, since narrowing copies it.
    """
    is_shared = isinstance(leaf, np.ndarray) and not _is_narrowed(leaf.dtype)
    return leaf.copy() if is_shared else leaf


def is_dates(leaf: Any) -> bool:
    """Whether a leaf is an array or a column of dates or durations."""
    return getattr(getattr(leaf, "dtype", None), "kind", None) in ("M", "m")


def check_rounding(
    name: str, array: Any, dtype: Any = float, axis: Any = None, strict: bool = False
) -> None:
    """Warn if rounding `array` to `dtype` will blur it along `axis`, by default its longest.

    If it lies beyond that dtype's range altogether, `strict` makes that an error.
    """
    if not (isinstance(array, np.ndarray) and array.size and _is_rounded(array.dtype, dtype)):
        return
    if axis is None:
        axis = int(np.argmax(array.shape)) if array.ndim else ()
    low, high = (np.float64(extreme.reduce(array, axis)) for extreme in (np.fmin, np.fmax))
    with np.errstate(all="ignore"):
        sizes, ranges = np.maximum(-low, high), high - low
        size, precision = np.fmax.reduce(sizes, axis=None), np.finfo(np.float32)
        lost = 0 < size < precision.tiny or precision.max < size < np.inf
        coarse = (precision.eps * sizes > COARSE * ranges) & (ranges > 0)
        if np.any(coarse) and not lost:
            errors = np.fmax.reduce(np.abs(array.astype(np.float32) - array.astype(float)), axis)
            coarse &= errors > COARSE * ranges
    if lost:
        message = f"{name} is of size {size:.1g}, beyond float32. Change its units, {FLOAT64}"
        if strict:
            raise ValueError(message)
        warn(message)
    elif np.any(coarse):
        warn(
            f"{name} loses up to {np.max(errors, where=coarse, initial=0):.2g} in float32, which "
            f"is coarse for its range. Subtract an offset, {FLOAT64}"
        )


def _is_rounded(own: np.dtype, wanted: Any) -> bool:
    has_more_digits = own.kind in "iu" or (own.kind == "f" and own.itemsize > 4)
    return has_more_digits and jax.dtypes.canonicalize_dtype(wanted) == np.float32


def _is_narrowed(dtype: np.dtype) -> bool:
    return dtype.kind in "iufc" and jax.dtypes.canonicalize_dtype(dtype) != dtype
