"""The measurements of a fit: checking them, and weighting the residuals by their errors."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxtr._fitting.conversion import Shape, array_module, as_numbers
from jaxtr._fitting.gaps import without_gaps
from jaxtr._fitting.joint import Joint
from jaxtr._inputs import tables
from jaxtr._inputs.leaves import is_traced, is_variable
from jaxtr._xla.settings import solver_settings


class Data(NamedTuple):
    """A fit's data. Each array is shaped for one curve, or else has all of the batch axes too."""

    x: Any
    y: Any
    sigma: Any = None
    """The deviation of each point."""
    whitener: Any = None
    """If the points are correlated, `L⁻¹`, where `LLᵀ` is their covariance."""
    kept: Any = None
    """Which points have not been omitted."""

    @property
    def is_admitted(self) -> bool:
        """Tells `admitted` to skip these arrays, which were checked under the caller's names."""
        return True

    @solver_settings()
    def residuals(self, curve: Any) -> Any:
        """The residuals of the model's values for one curve, in units of the deviations."""
        misfit = curve - self.y
        if self.kept is not None:
            misfit = jnp.where(self.kept, misfit, 0)
        if self.whitener is not None:
            return self.whitener @ misfit
        return misfit if self.sigma is None else misfit / self.sigma


@solver_settings()
def checked_data(x: Any, y: Any, sigma: Any, curve: Shape, joint: Joint | None, omit: bool) -> Data:
    """Check the data, for curves of shape `curve`. With `omit`, mask each point that has a NaN."""
    correlated = False
    if sigma is not None:
        sigma = sigma if joint is None else joint.deviations(sigma, y.real.dtype)
        # `axis=()` turns off the warning that rounding blurs the differences between entries:
        # deviations need only a few digits.
        if (sigma := as_numbers("sigma", sigma, y.real.dtype, axis=())).dtype.kind == "c":
            raise TypeError("sigma must be real. It applies to both parts of a complex point.")
        sigma = sigma.astype(y.real.dtype)
        correlated = len(curve) == 1 and sigma.shape == 2 * curve != y.shape
        sigma = sigma if correlated else _for_each_point(sigma, y.shape, curve)
    xp = array_module(x, y, sigma)
    deviations = xp.sqrt(xp.abs(xp.diagonal(sigma))) if correlated else sigma
    kept = None
    if omit:
        x, kept = without_gaps(x, curve, joint)
        kept = kept & ~xp.isnan(y) & (True if sigma is None else ~xp.isnan(deviations))
        y = xp.where(kept, y, 0)
    for path, leaf in jax.tree.leaves_with_path(x):
        leaf = tables.numbers_of(leaf) if tables.is_table(leaf) else leaf
        _refuse(f"xdata{jax.tree_util.keystr(path)}", leaf, np.isnan, omit)
    _refuse("ydata", y, lambda y: ~np.isfinite(y), omit, joint)
    if correlated:
        return Data(x, y, deviations, _whitener(sigma, kept), kept)
    if sigma is not None:
        sigma = sigma if kept is None else xp.where(kept, sigma, 1)
        _refuse("sigma", sigma, lambda sigma: ~(sigma > 0), omit, joint)
    return Data(x, y, sigma, None, kept)


def _for_each_point(sigma: Any, y_shape: Shape, curve: Shape) -> Any:
    """`sigma` broadcast to the shape of one curve or, if it has batch axes, of all of `ydata`."""
    xp = array_module(sigma)
    if sigma.size == 1 or sigma.shape == curve:
        return xp.broadcast_to(sigma.reshape(()) if sigma.size == 1 else sigma, curve)
    if sigma.ndim == len(y_shape) and all(
        a in (1, b) for a, b in zip(sigma.shape, y_shape, strict=True)
    ):
        return xp.broadcast_to(sigma, y_shape)
    raise ValueError(
        f"sigma has shape {sigma.shape}, and ydata has {y_shape}. Give a scalar, a deviation for "
        "each point, or the covariance matrix of one curve's points."
    )


def _refuse(
    name: str, array: Any, is_bad: Callable, omit: bool, joint: Joint | None = None
) -> None:
    """Raise if any entry `is_bad`, and name the first.

    Under `jit` nothing can be checked, and the fit ends as `NON_FINITE`.
    """
    if is_traced(array) or not is_variable(array) or not (bad := is_bad(np.asarray(array))).any():
        return
    index = np.argwhere(bad)[0].tolist()
    value, others = np.asarray(array)[tuple(index)], int(bad.sum()) - 1
    advice = "Every deviation must be positive." if name == "sigma" else "Data must be finite."
    if np.isnan(value) and not omit:
        advice = 'A NaN or a mask is a gap. Give nan_policy="omit" to leave such points out.'
    more = f", and {others:,} more cannot be used either" if others else ""
    place = (index or "") if joint is None else joint.place(*index)
    raise ValueError(f"{name}{place} is {'zero' if value == 0 else value}{more}. {advice}")


def _whitener(matrix: Any, kept: Any) -> Any:
    """The inverse of a covariance's Cholesky factor, with the omitted points uncoupled."""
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
