"""Converting the caller's lists, tables and arrays into a fit's own copy of its data."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtr._inputs import tables
from jaxtr._inputs.arrays import FOR_DATES, admitted, check_rounding, is_dates, plain
from jaxtr._inputs.leaves import is_array, is_traced, is_variable

Shape = tuple[int, ...]


def array_module(*arrays: Any) -> Any:
    """`jnp` if any array is traced, and otherwise `np`, whose operations need no compiling."""
    return jnp if is_traced(arrays) else np


def as_numbers(name: str, values: Any, dtype: Any, axis: Any = None) -> Any:
    """A copy of `values` as an array of floats. What has no float dtype of its own gets `dtype`.

    It warns if rounding blurs the differences along `axis`, by default the longest.
    """
    own = _is_like_array(values)
    values = jax.tree.map(_as_numpy, values)
    if any(map(is_dates, jax.tree.leaves(values))):
        raise TypeError(f"{name} holds dates or durations, which JAX does not take. {FOR_DATES}")
    try:
        # A JAX array cannot change, so it needs no copy.
        copy = None if isinstance(values, jax.Array) else True
        array = array_module(values).array(values, copy=copy)
        array = array.astype(float) if array.dtype == object else array
    except (TypeError, ValueError) as error:
        advice = f" {FOR_DATES}" if "time" in str(error).lower() else ""
        raise TypeError(f"{name} must be an array of numbers: {error}.{advice}") from None
    if not is_array(array):
        raise TypeError(f"{name} must hold numbers, not {array.dtype}. Convert them first.")
    if own and is_variable(array):
        dtype = array.dtype
    elif array.dtype.kind == "c":
        dtype = np.result_type(dtype, np.complex64)
    check_rounding(name, array, dtype, axis if array.ndim else (), strict=True)
    return array if array.dtype == dtype else array.astype(dtype)


def as_points(xdata: Any, dtype: Any, name: str = "xdata") -> Any:
    """A copy of `xdata` as SciPy gives it to a model, with sequences as arrays of floats."""
    if tables.is_table(xdata) and xdata.ndim == 2:
        return tables.named_copy(xdata, name)
    is_list = type(xdata) in (list, tuple)
    if is_list and is_ragged(xdata):
        return tuple(as_points(row, dtype, f"{name}[{i}]") for i, row in enumerate(xdata))
    if is_list or isinstance(xdata, list | range) or (_is_like_array(xdata) and np.ndim(xdata)):
        return as_numbers(name, xdata, dtype)
    if isinstance(xdata, dict):
        xdata = {key: _as_column(column) for key, column in xdata.items()}
    return admitted(name, jax.tree.map(lambda leaf: _copy(leaf, name), xdata))


def is_ragged(rows: Any) -> bool:
    """Whether a sequence's entries differ in shape, or are pytrees, and so make no one array."""
    return _shape(rows) is None


def _shape(node: Any) -> Shape | None:
    if not isinstance(node, list | tuple):
        return None if isinstance(node, Mapping) else tuple(getattr(node, "shape", np.shape(node)))
    inner = set(map(_shape, node)) or {()}
    return None if len(inner) > 1 or (shape := inner.pop()) is None else (len(node), *shape)


def _is_like_array(leaf: Any) -> bool:
    return hasattr(leaf, "__array__") and not isinstance(leaf, np.generic)


def _as_numpy(leaf: Any) -> Any:
    """A table, or an array of a library other than JAX, as a NumPy array."""
    if tables.is_table(leaf) and not is_dates(leaf):
        return tables.numbers_of(leaf)
    is_foreign = _is_like_array(leaf) and not isinstance(leaf, jax.Array) and not is_dates(leaf)
    return plain(np.asanyarray(leaf)) if is_foreign else leaf


def _as_column(column: Any) -> Any:
    """A list or Series in a dict, as an array. Integers stay so, since they may be indices."""
    if isinstance(column, list) and all(map(_is_entry, column)):
        return np.asarray([np.nan if v is None or v is np.ma.masked else v for v in column])
    if not tables.is_table(column):
        return column
    return np.asarray(column) if is_dates(column) else tables.numbers_of(column)


def _is_entry(value: Any) -> bool:
    return value is None or value is np.ma.masked or np.isscalar(value)


def _copy(leaf: Any, name: str) -> Any:
    if tables.is_table(leaf):
        return tables.named_copy(leaf, name)
    return leaf.copy() if isinstance(leaf, np.ndarray) else leaf
