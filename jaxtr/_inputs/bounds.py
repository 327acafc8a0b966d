"""The forms that `bounds` may take, and the mistakes that are made with them."""

import numbers
import sys
from typing import Any

import jax
import numpy as np

from jaxtr._inputs.leaves import arrays_with_paths, is_traced, is_variable
from jaxtr._inputs.prefixes import for_each_side
from jaxtr._inputs.starts import numbers_as_arrays
from jaxtr._inputs.warn import warn
from jaxtr._xla.settings import is_transformed

FOR_PAIRS = "For a (low, high) pair for each variable, pass scipy.optimize.Bounds(*zip(*pairs))."


def as_sides(bounds: Any) -> tuple[Any, Any]:
    """`(lower, upper)`, from such a pair or from SciPy's `Bounds`."""
    optimize = sys.modules.get("scipy.optimize")
    if optimize is not None and isinstance(bounds, optimize.Bounds):
        return _from_scipy(bounds.lb, -np.inf), _from_scipy(bounds.ub, np.inf)
    if not (isinstance(bounds, tuple | list) and len(bounds) == 2):
        raise ValueError(
            "bounds must be a pair (lower, upper), each a scalar, None or a pytree like x0. "
            + FOR_PAIRS
        )
    return bounds[0], bounds[1]


def _from_scipy(side: Any, missing: float) -> np.ndarray:
    side = np.asarray(side)
    if side.dtype == object:
        side = np.where(np.equal(side, np.array(None)), missing, side).astype(float)
    # SciPy keeps a scalar as a vector of one entry.
    return side.reshape(()) if side.size == 1 else side


def check_bounds(bounds: Any, x0: Any) -> tuple[Any, Any]:
    """`(lower, upper)`. Raise if they cross, and warn if they may be meant as SciPy's pairs."""
    sides = as_sides(bounds)
    interpretations = _both_interpretations(bounds, x0)
    if not is_transformed():
        _check_order(sides, x0, hint=FOR_PAIRS if interpretations else "")
    if interpretations:
        ours, theirs = interpretations
        warn(
            f"bounds={bounds!r} is read as (lower, upper): the first variable lies in {ours[0]} "
            f"and the second in {ours[1]}. SciPy's minimize would read {theirs[0]} and "
            f"{theirs[1]}. {FOR_PAIRS} To say that (lower, upper) is meant, give the sides as "
            "arrays."
        )
    return numbers_as_arrays(sides, (int, float))


def _both_interpretations(bounds: Any, x0: Any) -> tuple[list, list] | None:
    """The intervals of two variables if `bounds` is `(lower, upper)`, and if it is SciPy's pairs.

    It is `None` unless both make sense and they differ.
    """
    if type(bounds) not in (list, tuple) or is_traced(bounds):
        return None
    if not all(type(side) in (list, tuple) and len(side) == 2 for side in bounds):
        return None
    # A tuple of two lists is how SciPy's `least_squares` writes (lower, upper) too.
    if type(bounds) is tuple and all(type(side) is list for side in bounds):
        return None
    variables = sum(leaf.size for leaf in jax.tree.leaves(x0) if is_variable(leaf))
    (a, b), (c, d) = bounds
    if variables != 2 or not all(v is None or isinstance(v, numbers.Real) for v in (a, b, c, d)):
        return None
    ours, theirs = [_interval(a, c), _interval(b, d)], [_interval(a, b), _interval(c, d)]
    # As pairs, (0, 0) and (1, 1) would fix both variables, which nobody means.
    widths = [high - low for low, high in theirs]
    sensible = min(widths) >= 0 and max(widths) > 0
    return (ours, theirs) if sensible and ours != theirs else None


def _interval(low: Any, high: Any) -> list[float]:
    return [-np.inf if low is None else float(low), np.inf if high is None else float(high)]


def _check_order(sides: tuple[Any, Any], x0: Any, hint: str) -> None:
    arrays = arrays_with_paths(x0)
    for (path, leaf), *limits in zip(arrays, *for_each_side(sides, x0), strict=True):
        if not is_variable(leaf) or np.all(_in_order(*map(np.asarray, limits))):
            continue
        lower, upper = (np.broadcast_to(limit, leaf.shape) for limit in limits)
        for index in np.argwhere(~_in_order(lower, upper))[:1].tolist():
            place = jax.tree_util.keystr(path) + (str(index) if index else "")
            raise ValueError(
                f"bounds: lower must not exceed upper, but x0{place} has lower "
                f"{lower[tuple(index)]} and upper {upper[tuple(index)]}. Give them as (lower, "
                f"upper), with ±inf or None for no bound. {hint}".strip()
            )


def _in_order(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """Where `lower ≤ upper`. A real bound applies to both parts of a complex entry."""
    low, high = (side.imag if np.iscomplexobj(side) else side for side in (lower, upper))
    return (lower.real <= upper.real) & (low <= high)
