"""The measurements of a fit, from the forms in which people have them, and their faults."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxtr._inputs import tables
from jaxtr._inputs.leaves import is_array, is_traced, is_variable
from jaxtr._inputs.warn import warn
from jaxtr._xla.settings import solver_settings

# Rounding that moves the points by more than this share of their range is worth a warning.
COARSE = 1e-4
# The squares of residuals and of errors must fit in float32, so the data keep within this of 1.
WIDEST = 1e14
FLOAT64 = 'or call jax.config.update("jax_enable_x64", True) first.'


class Data(NamedTuple):
    """Each array is shaped for one curve, or else has all of the batch axes too."""

    x: Any
    y: Any
    sigma: Any = None
    """The deviation of each point."""
    whitener: Any = None
    """If they are correlated, `L⁻¹`, where `LLᵀ` is their covariance."""
    kept: Any = None
    """Which points have not been omitted."""

    @solver_settings()
    def residuals(self, curve: Any) -> Any:
        """Of one curve, in units of the deviations."""
        misfit = curve - self.y
        if self.kept is not None:
            misfit = jnp.where(self.kept, misfit, 0)
        if self.whitener is not None:
            return self.whitener @ misfit
        return misfit if self.sigma is None else misfit / self.sigma


def array_module(*arrays: Any) -> Any:
    """NumPy wherever it can serve, since each operation in JAX would be compiled."""
    return jnp if is_traced(arrays) else np


def as_numbers(name: str, values: Any, dtype: Any) -> Any:
    """An array of floats. What has no floating-point type of its own gets `dtype`."""
    own = isinstance(values, np.ndarray | jax.Array) or tables.is_table(values)
    if np.ma.isMaskedArray(values):
        values = (values * 1.0).filled(np.nan)
    try:
        array = array_module(values).asarray(tables.as_arrays(values, labelled=False))
        array = array.astype(float) if array.dtype == object else array
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be an array of numbers: {error}") from None
    if not is_array(array):
        raise TypeError(f"{name} must hold numbers, not {array.dtype}. Convert them first.")
    if name == "sigma" and array.dtype.kind == "c":
        raise TypeError("sigma must be real. It applies to both parts of a complex point.")
    narrow = jax.dtypes.canonicalize_dtype(np.result_type(array.dtype, dtype)) == np.float32
    if narrow and name != "sigma" and not is_traced(array) and array.size:
        _check_float32(name, array)
    if own and is_variable(array):
        return array
    return array.astype(np.result_type(dtype, np.complex64) if array.dtype.kind == "c" else dtype)


def as_points(xdata: Any, dtype: Any) -> Any:
    """`xdata` as SciPy passes it on: sequences become arrays of floats, and the rest is left."""
    if tables.is_table(xdata) and xdata.ndim == 2:
        return xdata
    if isinstance(xdata, dict):
        return {key: _as_column(column) for key, column in xdata.items()}
    if type(xdata) in (list, tuple) and len({np.shape(row) for row in xdata}) > 1:
        return tuple(as_points(row, dtype) for row in xdata)
    is_sequence = isinstance(xdata, list | range) or type(xdata) is tuple or tables.is_table(xdata)
    if is_sequence or (hasattr(xdata, "__array__") and np.ndim(xdata)):
        return as_numbers("xdata", xdata, dtype)
    return xdata


def _as_column(column: Any) -> Any:
    """In a dict an integer stays one, so that it can serve as an index."""
    is_list = isinstance(column, list) and all(map(np.isscalar, column))
    return np.asarray(column) if is_list else tables.as_arrays(column, labelled=False)


def _check_float32(name: str, array: np.ndarray) -> None:
    if array.dtype.kind == "b":
        return
    size = max(abs(float(extreme.reduce(array, axis=None))) for extreme in (np.fmin, np.fmax))
    if name == "ydata" and 0 < size < np.inf and not 1 / WIDEST < size < WIDEST:
        raise ValueError(
            f"ydata is of size {size:.1g}, whose squares float32 cannot work with. Change its "
            f"units, {FLOAT64}"
        )
    if array.dtype == np.float32:
        return
    rows = np.atleast_2d(array).reshape(len(np.atleast_2d(array)), -1).astype(float)
    with np.errstate(all="ignore"):
        errors = np.fmax.reduce(np.abs(rows.astype(np.float32) - rows), axis=1)
        ranges = np.fmax.reduce(rows, axis=1) - np.fmin.reduce(rows, axis=1)
    if np.any(coarse := (errors > COARSE * ranges) & (ranges > 0)):
        warn(
            f"{name} loses up to {errors[coarse].max():.2g} in float32, which is coarse for its "
            f"range. Subtract an offset, {FLOAT64}"
        )


@solver_settings()
def gathered(x: Any, y: Any, sigma: Any, curve: tuple[int, ...], omit: bool) -> Data:
    """Check the data, for curves of this shape, and leave out each NaN if asked to."""
    correlated = False
    if sigma is not None:
        sigma = as_numbers("sigma", sigma, y.real.dtype).astype(y.real.dtype)
        correlated = len(curve) == 1 and sigma.shape == 2 * curve != y.shape
        sigma = sigma if correlated else _for_each_point(sigma, y.shape, curve)
    xp = array_module(x, y, sigma)
    deviations = xp.sqrt(xp.abs(xp.diagonal(sigma))) if correlated else sigma
    kept = None
    if omit:
        x, kept = _without_gaps(x, curve)
        kept = kept & ~xp.isnan(y) & (True if sigma is None else ~xp.isnan(deviations))
        y = xp.where(kept, y, 0)
    for path, leaf in jax.tree.leaves_with_path(x):
        leaf = tables.as_arrays(leaf, labelled=False)
        _refuse(f"xdata{jax.tree_util.keystr(path)}", leaf, np.isnan, omit)
    _refuse("ydata", y, lambda y: ~np.isfinite(y), omit)
    if correlated:
        return Data(x, y, deviations, _whitener(sigma, kept), kept)
    if sigma is not None:
        sigma = sigma if kept is None else xp.where(kept, sigma, 1)
        _refuse("sigma", sigma, lambda sigma: ~(sigma > 0), omit)
    return Data(x, y, sigma, None, kept)


def _for_each_point(sigma: Any, whole: tuple[int, ...], curve: tuple[int, ...]) -> Any:
    xp = array_module(sigma)
    if sigma.size == 1 or sigma.shape == curve:
        return xp.broadcast_to(sigma.reshape(()) if sigma.size == 1 else sigma, curve)
    if sigma.ndim == len(whole) and all(
        a in (1, b) for a, b in zip(sigma.shape, whole, strict=True)
    ):
        return xp.broadcast_to(sigma, whole)
    raise ValueError(
        f"sigma has shape {sigma.shape}, and ydata has {whole}. Give a scalar, a deviation for "
        "each point, or the covariance matrix of one curve's points."
    )


def _without_gaps(x: Any, curve: tuple[int, ...]) -> tuple[Any, Any]:
    """Put a point that is whole in the place of each that is not, and say which ones were."""
    if tables.is_table(x):
        whole = x.notna().all(axis=1).to_numpy()
        return x.iloc[np.where(whole, np.arange(len(x)), np.argmax(whole))], whole
    xp = array_module(x)

    def is_points(leaf: Any) -> bool:
        return is_variable(leaf) and leaf.shape[-len(curve) :] == curve

    whole = xp.ones(curve, bool)
    for leaf in filter(is_points, jax.tree.leaves(x)):
        whole &= ~xp.any(xp.isnan(leaf).reshape(-1, *curve), axis=0)

    def filled(leaf: Any) -> Any:
        model = leaf.reshape(*leaf.shape[: -len(curve)], -1)[..., xp.argmax(whole)]
        return xp.where(whole, leaf, model.reshape(model.shape + (1,) * len(curve)))

    return jax.tree.map(lambda leaf: filled(leaf) if is_points(leaf) else leaf, x), whole


def _refuse(name: str, array: Any, is_bad: Any, omit: bool) -> None:
    """Under `jit` nothing can be checked, and the fit ends as `NON_FINITE`."""
    if is_traced(array) or not is_variable(array) or not (bad := is_bad(np.asarray(array))).any():
        return
    index = np.argwhere(bad)[0].tolist()
    value, others = np.asarray(array)[tuple(index)], int(bad.sum()) - 1
    advice = "Every deviation must be positive." if name == "sigma" else "Data must be finite."
    if np.isnan(value) and not omit:
        advice = 'A NaN cannot be fitted. Give nan_policy="omit" to leave such points out.'
    more = f", and {others:,} more cannot be used either" if others else ""
    raise ValueError(f"{name}{index or ''} is {'zero' if value == 0 else value}{more}. {advice}")


def _whitener(matrix: Any, kept: Any) -> Any:
    xp = array_module(matrix, kept)
    if kept is not None:
        matrix = xp.where(
            kept[..., None] & kept[..., None, :], matrix, xp.eye(len(matrix), dtype=matrix.dtype)
        )
    _refuse("sigma", matrix, lambda matrix: ~np.isfinite(matrix), kept is not None)
    try:
        return xp.tril(xp.linalg.inv(xp.linalg.cholesky(matrix)))
    except np.linalg.LinAlgError:
        raise ValueError(
            "sigma is read as a covariance matrix, but is not positive definite."
        ) from None
