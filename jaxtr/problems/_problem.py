"""The record that describes a test problem."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from jax import Array

Function = Callable[[Array], Array]


@dataclass(frozen=True, eq=False)
class Problem:
    """A test problem, whose fields go to `jaxtr.minimize` under the same names.

    Its functions compute in the dtype of `x`: start from `x0.astype("float32")` for float32.

    Attributes:
        name: The problem's key in its collection.
        fun: The objective, of a flat `x`.
        x0: The standard start.
        minimum: The optimal value, as published or as SciPy's solvers find it.
        minimizer: A point that attains `minimum`, where one is known in closed form.
        other_minima: Values at other stationary points, where solvers are known to stop.
            That of `hs47` is lower than its published minimum.
        residuals: If given, `fun` is the sum of their squares, which is twice the value
            that `jaxtr.least_squares` reports.
        eq: Constraints `eq(x) == 0`.
        ineq: Constraints `ineq(x) >= 0`.
        bounds: The lower and upper bound on every entry of `x`.
    """

    name: str
    fun: Function
    x0: np.ndarray
    minimum: float
    minimizer: np.ndarray | None = None
    other_minima: tuple[float, ...] = ()
    residuals: Function | None = None
    eq: Function | None = None
    ineq: Function | None = None
    bounds: tuple[float, float] | None = None


def point(*entries: float) -> np.ndarray:
    """Make a read-only NumPy vector: every user shares it, and a JAX array would fix a dtype."""
    vector = np.array(entries, dtype=float)
    vector.flags.writeable = False
    return vector
