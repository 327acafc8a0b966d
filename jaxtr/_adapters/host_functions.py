"""Ordinary Python functions of a NumPy vector, with whatever derivatives they lack."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy

from jaxtr._reading.derivatives import MISSING

Vector = np.ndarray
Bounds = tuple[Vector, Vector]

EPS = float(np.finfo(float).eps)
FIRST_REACH = EPS ** (1 / 3)
# A Jacobian that is differenced may itself come from differences.
LATER_REACH = EPS ** (1 / 4)


class Counted:
    """`function(x, *args)`, which counts its calls and does not repeat the last one."""

    def __init__(self, function: Callable[..., Any], args: Sequence[Any] = ()) -> None:
        self._function, self._args = function, args
        self._last: tuple[bytes, Any] | None = None
        self.calls = 0

    def __call__(self, x: Vector, *vectors: Vector) -> Any:
        key = b"".join(vector.tobytes() for vector in (x, *vectors))
        if self._last is None or self._last[0] != key:
            # The function may write to its input.
            self._last = key, self.afresh(x.copy(), *vectors)
        return self._last[1]

    def afresh(self, *vectors: Any) -> Any:
        """Call the function, on tracers too."""
        self.calls += 1
        return self._function(*vectors, *self._args)


class HostFunction:
    """A function to a flat vector. What is not given comes from JAX or from differences."""

    def __init__(
        self,
        function: Counted,
        start: Vector,
        bounds: Bounds,
        jacobian: Counted | None = None,
        product: Callable[[Vector, Vector], Any] | None = None,
    ) -> None:
        self.function, self._bounds, self._product = function, bounds, product
        self.size = np.size(function(start))
        self.jacobian = jacobian or self._from_jax(start) or Counted(self._differences)

    def value(self, x: Vector) -> Vector:
        """The flat output."""
        return np.array(self.function(x), float).reshape(self.size)

    def derivative(self, x: Vector, *directions: Vector) -> np.ndarray:
        """The Jacobian, differentiated further along each of the directions."""
        if not directions:
            matrix = self.jacobian(x)
            matrix = matrix.toarray() if scipy.sparse.issparse(matrix) else matrix
        elif len(directions) == 1 and self._product is not None:
            matrix = self._product(x, *directions)
        else:
            *inner, last = directions
            matrix = self._slope(lambda x: self.derivative(x, *inner), x, last, LATER_REACH)
        if np.size(matrix) != self.size * x.size:
            raise ValueError(
                f"jac, hess or hessp gave shape {np.shape(matrix)} for {x.size} variables and "
                f"{self.size} outputs. It must give an entry for each pair of them."
            )
        return np.array(matrix, float).reshape(self.size, x.size)

    def _from_jax(self, start: Vector) -> Counted | None:
        """The exact Jacobian, if the function is written in JAX."""
        if not any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(self.function(start))):
            return None
        # Compiling it would freeze globals that SciPy's users are free to change between solves.
        mode = jax.grad if self.size == 1 else jax.jacrev
        shape = () if self.size == 1 else (self.size,)
        jacobian = Counted(mode(lambda x: jnp.asarray(self.function.afresh(x)).reshape(shape)))
        try:
            jacobian(start)
        except MISSING:
            return None
        return jacobian

    def _differences(self, x: Vector) -> np.ndarray:
        axes = (np.eye(1, x.size, index)[0] for index in range(x.size))
        return np.stack([self._slope(self.value, x, axis, FIRST_REACH) for axis in axes], axis=1)

    def _slope(
        self, function: Callable[[Vector], np.ndarray], x: Vector, direction: Vector, reach: float
    ) -> np.ndarray:
        """The derivative along a direction, to second order, from points within the bounds."""
        lower, upper = self._bounds
        moving = direction != 0
        if not moving.any():
            return np.zeros_like(function(x))
        step = reach / np.max(np.abs(direction) / np.maximum(np.abs(x), 1))
        limits = np.stack([lower - x, upper - x])[:, moving] / direction[moving]
        behind, ahead = -limits.min(axis=0).max(), limits.max(axis=0).min()

        def at(distance: float) -> np.ndarray:
            return function(np.clip(x + distance * direction, lower, upper))

        if min(ahead, behind) >= step:
            return (at(step) - at(-step)) / (2 * step)
        here, room = function(x), max(ahead, behind)
        if not room > 0:
            return np.zeros_like(here)
        step = min(step, room / 2) * (1 if ahead > behind else -1)
        return (4 * (at(step) - here) - (at(2 * step) - here)) / (2 * step)
