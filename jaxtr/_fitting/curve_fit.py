"""`curve_fit`: from a model and its data to a solve, and from its result to a `Fit`."""

import math
from collections.abc import Callable
from dataclasses import fields, replace
from functools import partial, wraps
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtr._api.least_squares import least_squares
from jaxtr._api.result import Result
from jaxtr._fitting import scipy_compat
from jaxtr._fitting.batch import broadcast_start, find_batch, one_member
from jaxtr._fitting.conversion import Shape, as_points
from jaxtr._fitting.data import Data, checked_data
from jaxtr._fitting.fit import Fit, Setup
from jaxtr._fitting.gaps import without_unread_gaps
from jaxtr._fitting.joint import Joint
from jaxtr._fitting.model import packed, read_start
from jaxtr._inputs import prefixes
from jaxtr._inputs.layout import Layout
from jaxtr._inputs.leaves import is_array, is_traced, is_variable
from jaxtr._multistart.checkpoints.folder import stored_errors
from jaxtr._multistart.multistart import multistart
from jaxtr._uncertainty.formulas import noise_variance, times
from jaxtr._xla.settings import solver_settings


@scipy_compat.accepts_scipy_calls
def curve_fit(
    model: Callable[..., Any],
    xdata: Any,
    ydata: Any,
    p0: Any = None,
    sigma: Any = None,
    absolute_sigma: bool = False,
    *,
    bounds: Any = None,
    fixed: Any = None,
    nan_policy: str | None = "raise",
    loss: str = "linear",
    **options: Any,
) -> Fit:
    """Fit a model to data, with errors. It takes the arguments of SciPy's `curve_fit`.

    Args:
        model: A JAX function. It is called as `model(x, *p)` if `p0` is a sequence, as
            `model(x, **p)` if it is a dict, and as `model(x, p)` for any other pytree.
        xdata: The points: an array, a row for each independent variable, a DataFrame or a pytree.
        ydata: What was measured there, real or complex. With leading axes beyond those of the
            model's curve, it is a batch, and each curve is fitted by itself. A dict of curves, or
            a list of unequal ones, is one joint fit, whose model returns a dict or list too.
        p0: The start, in which every number is a variable. For a batch, any part of it may have
            the batch axes too. By default, ones.
        sigma: A scalar, the deviation of each point, or the covariance matrix of a curve's points.
            For a joint fit, it may be like `ydata`.
        absolute_sigma: Whether `sigma` gives the true deviations. If not, it gives only relative
            weights, and the covariance is scaled by the reduced chi-square.
        bounds: `(lower, upper)`, as for `minimize`. A side may be a dict of the model's names.
        fixed: The names or indices of the parameters to hold at `p0`, or booleans like `p0`.
        nan_policy: What to do about a point that is masked or NaN: `"omit"` leaves it out, and
            `"raise"` or `None` raises `ValueError`.
        loss: The loss on each residual, as for `least_squares`. With a robust one, the errors are
            the sandwich estimate.
        **options: Any other option of `least_squares` or, for a batch, of `multistart`. The
            constraints `eq` and `ineq` are functions of the parameters alone, like `fit.x`.

    Returns:
        The fit, which unpacks as `values, covariance`. One that fails does not raise, but warns
        if it is unpacked: see `fit.success`.

    Example:
        >>> import jaxtr
        >>> fit = jaxtr.curve_fit(lambda x, a, b: a * x + b, [0, 1, 2, 3], [1, 3, 4, 7], [1, 0])
        >>> [round(float(value), 2) for value in (*fit.x, *fit.stderr)]
        [1.9, 0.9, 0.26, 0.49]
    """
    if not callable(model):
        raise TypeError(f"model must be a function, not {type(model).__name__}.")
    if nan_policy not in ("raise", "omit", None):
        raise ValueError(f"nan_policy must be 'raise' or 'omit', not {nan_policy!r}.")
    curves, start = read_start(
        model, scipy_compat.default_start(model, bounds) if p0 is None else p0
    )
    dtype = Layout(start).dtype
    x, (joint, y) = as_points(xdata, dtype), Joint.of(ydata, dtype)
    curves, omit = replace(curves, joint=joint), nan_policy == "omit"
    if not y.ndim or not y.shape[-1]:
        raise ValueError(f"ydata has shape {y.shape}, so there are no points to fit.")
    batch, batched = find_batch(curves, x, start, y.shape)
    start = broadcast_start(start, batched, batch)
    start = packed(start, len(batch)) if curves.style == "sequence" else start
    one = jax.tree.map(lambda leaf: one_member(leaf, len(batch)), start)
    x = without_unread_gaps(x, partial(curves.trace, one), omit)
    data = checked_data(x, y, sigma, y.shape[len(batch) :], joint, omit)

    names = curves.names(one)
    options = scipy_compat.translated(options) | {
        "bounds": scipy_compat.limits(bounds, names),
        "fixed": scipy_compat.held(fixed, names),
        "loss": loss,
    }
    options |= {n: _without_data(options[n]) for n in ("eq", "ineq") if callable(options.get(n))}
    if options.get("eq") is None:
        _check_enough_points(data, batch, one, options["fixed"])
    setup = Setup.of(curves, data, options, len(batch))
    scatter = loss == "linear" and not absolute_sigma
    errors = stored_errors(options.get("checkpoint")) if scatter else "absolute"
    result = _solve(setup, start, batch, errors)

    omitted = 0 if data.kept is None else (~data.kept).sum(tuple(range(len(batch), y.ndim)))
    lost = omitted * _real_parts(y)
    # The solve has counted the omitted points among its degrees of freedom.
    is_final = not scatter or (errors is True and data.kept is None)
    estimate = None if is_final else (result.covariance, result.stderr, result._root)
    dof = None if is_final and data.kept is None else result._dof
    chi_square, found = _final_statistics(result.fun, dof, lost, estimate, errors == "absolute")
    known = {field.name: getattr(result, field.name) for field in fields(Result)}
    known |= found | {"_names": names, "_absolute": bool(absolute_sigma)}
    return Fit(Result(**known), chi_square, setup)


def _without_data(constraint: Callable) -> Callable:
    """A constraint on the parameters, as a function that also takes the data, and ignores them."""
    return wraps(constraint, (), ())(lambda p, _: constraint(p))


def _real_parts(array: Any) -> int:
    """How many real numbers each entry counts as."""
    return 2 if array.dtype.kind == "c" else 1


def _check_enough_points(data: Data, batch: Shape, start: Any, fixed: Any) -> None:
    """Raise if there are fewer points than free parameters.

    In a batch, a member that has lost too many points does not raise, but gets infinite errors.
    """
    leaves = list(filter(is_array, jax.tree.leaves(start)))
    masks = prefixes.fixed_entries(False if fixed is None else fixed, start)
    if is_traced(masks):
        return
    parameters = sum(
        np.sum(~np.broadcast_to(mask, leaf.shape)) * _real_parts(leaf)
        for leaf, mask in zip(leaves, masks, strict=True)
        if is_variable(leaf)
    )
    points = math.prod(data.y.shape[len(batch) :])
    if data.kept is not None and not (batch or is_traced(data.kept)):
        points = int(np.sum(data.kept))
    if points * _real_parts(data.y) < parameters:
        raise ValueError(
            f"There are fewer data points ({points}) than parameters to fit ({parameters}). Give "
            "more data, or hold some parameters with fixed=."
        )


def _solve(setup: Setup, start: Any, batch: Shape, errors: bool | str) -> Result:
    """Fit one curve by `least_squares`, or a batch, flattened to one axis, by `multistart`."""
    residuals, (data, options) = setup.model.residuals, setup.inputs.merge()
    if not batch:
        return least_squares(residuals, start, (data,), errors=errors, **options)

    def reshaped(tree: Any, axes: int, shape: Shape) -> Any:
        if len(batch) == 1:
            return tree
        return jax.tree.map(
            lambda leaf: leaf.reshape(shape + leaf.shape[axes:]) if is_array(leaf) else leaf, tree
        )

    flattened = partial(reshaped, axes=len(batch), shape=(math.prod(batch),))
    axes = Data(*(0 if has else None for has in setup.batched))
    data = Data(*(flattened(v) if has else v for v, has in zip(data, setup.batched, strict=True)))
    options = options | {"least_squares": True, "errors": errors}
    return reshaped(multistart(residuals, flattened(start), (data,), (axes,), **options), 1, batch)


@partial(jax.jit, static_argnums=4)
@solver_settings()
def _final_statistics(
    fun: Array, dof: Array | None, lost: Array, estimate: tuple | None, absolute: bool
) -> tuple[Array, dict[str, Any]]:
    """Chi-square, and the fields of the result that change once `lost` residuals are discounted.

    `estimate` is the covariance, the standard errors and the covariance's root, to be scaled by the
    reduced chi-square. Unless `absolute`, the solve has scaled them already, but with too large a
    `dof`. Either of `dof` and `estimate` is `None` if it needs no correction.
    """

    def scaled(covariance: Array, stderr: Any, root: Array, factor: Array) -> dict[str, Any]:
        return {
            "covariance": times(covariance, factor),
            "stderr": jax.tree.map(partial(_scale_each_part, factor=jnp.sqrt(factor)), stderr),
            "_root": times(root, jnp.sqrt(factor)),
        }

    if dof is None:
        return 2 * fun, {}
    found = {"_dof": dof - lost.astype(dof.dtype)}
    if estimate is not None:
        for _ in range(fun.ndim):
            scaled = jax.vmap(scaled)
        covariance, stderr, root = estimate
        squares = 2 * fun if absolute else dof.astype(fun.dtype)
        found |= scaled(covariance, stderr, root, noise_variance(squares, found["_dof"]))
    return 2 * fun, found


def _scale_each_part(errors: Array, factor: Array) -> Array:
    """Multiply standard errors by a factor, the real and imaginary parts separately."""
    if jnp.iscomplexobj(errors):
        return jax.lax.complex(
            _scale_each_part(errors.real, factor), _scale_each_part(errors.imag, factor)
        )
    return times(errors, factor).astype(errors.dtype)
