"""Ordinary Python functions of a NumPy vector, with whatever derivatives they lack."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy

from jaxtr._adapters.differences import Bounds, LineRestriction, Vector

# The relative distance from the start at which to test whether values are rounded to float32.
PROBE_DISTANCE = np.pi / 1000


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
            self._last = key, self.uncached(x.copy(), *vectors)
        return self._last[1]

    def uncached(self, *vectors: Any) -> Any:
        """Call the function and count the call, with no cache, so that tracers may be given."""
        self.calls += 1
        return self._function(*vectors, *self._args)


class HostFunction:
    """A function to a flat vector, whose missing derivatives come from JAX or from differences.

    `product(x, v)` is the derivative of the `jacobian` along `v`. With `widens`, a difference that
    shows no change is tried again with a longer step. That suits an objective, but not a
    constraint, which commonly ignores most of the variables.
    """

    def __init__(
        self,
        function: Counted,
        start: Vector,
        bounds: Bounds,
        jacobian: Counted | None = None,
        product: Callable[[Vector, Vector], Any] | None = None,
        widens: bool = False,
    ) -> None:
        self.function, self._bounds, self._product = function, bounds, product
        self.size = np.size(function(start))
        self.jacobian = jacobian or self._from_jax(start) or Counted(self._differences)
        self.dtype = self._dtype(start)
        self._eps, self._widens = float(np.finfo(self.dtype).eps), widens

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
            line = LineRestriction(lambda x: self.derivative(x, *inner), x, last, self._bounds)
            # A longer step, since the Jacobian may itself come from differences.
            matrix = line.slope(self._eps ** (1 / 4))
        transposed = min(self.size, x.size) > 1 and np.shape(matrix)[1:] not in ((), (x.size,))
        if transposed or np.size(matrix) != self.size * x.size:
            raise ValueError(
                f"jac, hess or hessp gave shape {np.shape(matrix)} for {x.size} variables and "
                f"{self.size} outputs. It must give a row for each output, and a column for each "
                "variable."
            )
        return np.array(matrix, float).reshape(self.size, x.size)

    def _dtype(self, start: Vector) -> np.dtype:
        """The precision of the values, which may be float32 results that were cast to float64."""
        output = self.function(start)
        for dtype in map(np.dtype, (np.float16, np.float32)):
            if getattr(output, "dtype", None) == dtype:
                return dtype
        here = self.value(start)
        # A start such as 1.0 can give an exact value in any precision, but a point nearby will not.
        if _fits_float32(here):
            lower, upper = self._bounds
            sign = np.where(upper - start >= start - lower, 1, -1)
            uneven = np.sqrt(np.linspace(1, 2, start.size)) * np.maximum(np.abs(start), 1)
            near = self.value(np.clip(start + sign * PROBE_DISTANCE * uneven, lower, upper))
            if _fits_float32(near) and np.any(near != here):
                return np.dtype(np.float32)
        return np.dtype(float)

    def _from_jax(self, start: Vector) -> Counted | None:
        """The exact Jacobian, if the function is written in JAX."""
        if not any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(self.function(start))):
            return None
        shape = () if self.size == 1 else (self.size,)

        def function(x: Any) -> jax.Array:
            return jnp.asarray(self.function.uncached(x)).reshape(shape)

        # Compiling it would freeze globals that SciPy's users are free to change between solves.
        jacobian = Counted((jax.grad if self.size == 1 else jax.jacrev)(function))
        try:
            # Under `grad` alone, `x.item()` would work, and hide a part of the derivative.
            jax.eval_shape(function, start)
            jacobian(start)
        except Exception:
            return None
        return jacobian

    def _differences(self, x: Vector) -> np.ndarray:
        eps, axes = self._eps, (np.eye(1, x.size, index)[0] for index in range(x.size))
        lines = (LineRestriction(self.value, x, axis, self._bounds) for axis in axes)
        if not self._widens:
            return np.stack([line.slope(eps ** (1 / 3)) for line in lines], axis=1)
        value = self.value(x)
        return np.stack([line.resolved_slope(eps ** (1 / 3), value, eps) for line in lines], axis=1)


def _fits_float32(values: Vector) -> bool:
    with np.errstate(over="ignore"):
        return bool(np.all(values.astype(np.float32) == values))
