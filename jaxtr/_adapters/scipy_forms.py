"""SciPy's forms of bounds and constraints, turned into ours."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy

from jaxtr._adapters.differences import Bounds, Vector
from jaxtr._adapters.host_functions import Counted, HostFunction


def read_bounds(bounds: Any, size: int) -> Bounds:
    """The lower and upper bounds in a `Bounds`, a sequence of pairs, or `None`."""
    try:
        if isinstance(bounds, scipy.optimize.Bounds):
            sides = bounds.lb, bounds.ub
        else:
            pairs = [(None, None)] if bounds is None else list(bounds)
            sides = (
                [-np.inf if low is None else low for low, _ in pairs],
                [np.inf if high is None else high for _, high in pairs],
            )
        lower, upper = (np.broadcast_to(np.asarray(side, float).ravel(), size) for side in sides)
    except (TypeError, ValueError):
        raise ValueError(
            f"bounds must be a scipy.optimize.Bounds, or a pair (low, high) for each of the {size} "
            "variables."
        ) from None
    if np.any(lower > upper):
        raise ValueError("bounds: a lower bound exceeds its upper bound. Give each as (low, high).")
    return lower, upper


class _ConstraintRows(NamedTuple):
    """`sign (function(x) − level)`, in the chosen rows."""

    function: HostFunction
    chosen: np.ndarray
    level: Vector
    sign: int


@dataclass(frozen=True)
class Stacked:
    """Rows of several constraints as one function, with the methods of `HostFunction`."""

    parts: list[_ConstraintRows]

    @property
    def size(self) -> int:
        return sum(int(part.chosen.sum()) for part in self.parts)

    def value(self, x: Vector) -> Vector:
        return np.concatenate(
            [sign * (f.value(x)[chosen] - level[chosen]) for f, chosen, level, sign in self.parts]
        )

    def derivative(self, x: Vector, *directions: Vector) -> np.ndarray:
        return np.concatenate(
            [sign * f.derivative(x, *directions)[chosen] for f, chosen, _, sign in self.parts]
        )


def read_constraints(constraints: Any, start: Vector, bounds: Bounds) -> dict[str, Stacked]:
    """`eq` and `ineq`, if any, from one of SciPy's constraints or a sequence of them."""
    single = dict | scipy.optimize.LinearConstraint | scipy.optimize.NonlinearConstraint
    rows: dict[str, list[_ConstraintRows]] = {"eq": [], "ineq": []}
    for constraint in [constraints] if isinstance(constraints, single) else constraints:
        fun, jac, args, *levels = _read_constraint(constraint)
        function = HostFunction(Counted(fun, args), start, bounds, given(jac, args))
        lower, upper = (np.broadcast_to(np.ravel(level), function.size) for level in levels)
        equal = lower == upper
        for kind, part in (
            ("eq", _ConstraintRows(function, equal, lower, 1)),
            ("ineq", _ConstraintRows(function, ~equal & (lower > -np.inf), lower, 1)),
            ("ineq", _ConstraintRows(function, ~equal & (upper < np.inf), upper, -1)),
        ):
            if part.chosen.any():
                rows[kind].append(part)
    return {kind: Stacked(parts) for kind, parts in rows.items() if parts}


def given(derivative: Any, args: tuple) -> Counted | None:
    """A derivative that the caller supplied, or `None` if it is not a function, as "2-point" is."""
    return Counted(derivative, args) if callable(derivative) else None


def _read_constraint(constraint: Any) -> tuple[Callable, Any, tuple, Any, Any]:
    """A constraint's function, Jacobian, arguments, lower limit and upper limit."""
    if isinstance(constraint, scipy.optimize.LinearConstraint):
        return lambda x: constraint.A @ x, lambda _: constraint.A, (), constraint.lb, constraint.ub
    if isinstance(constraint, scipy.optimize.NonlinearConstraint):
        return constraint.fun, constraint.jac, (), constraint.lb, constraint.ub
    if isinstance(constraint, dict) and callable(constraint.get("fun")):
        most = {"eq": 0.0, "ineq": np.inf}.get(str(constraint.get("type")).lower())
        if most is not None:
            return constraint["fun"], constraint.get("jac"), constraint.get("args", ()), 0.0, most
    raise ValueError(
        "constraints: each must be a LinearConstraint, a NonlinearConstraint, or a dict with a "
        f"'fun' and the 'type' 'eq' or 'ineq', not {constraint!r}."
    )
