"""An order for the flat vector in which each device's part holds that device's shards.

If the leaves lay one after another, the first would fill the first device's part, and joining or
splitting the vector would gather it. So every leaf is cut into rows, and the vector runs row by
row.
"""

import math
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import NamedSharding

from jaxtr._inputs.meshes import device_count, mesh_of, sharding_of

# A vector of up to this many entries is not worth splitting.
SMALL = 200


@dataclass(frozen=True)
class Interleaving:
    """How many rows there are, and the axis along which each array is cut into them, if any."""

    rows: int
    axes: tuple[int | None, ...]

    @classmethod
    def of(cls, arrays: list[Array]) -> "Interleaving | None":
        """The order that suits these arrays, or `None` if the plain one does."""
        if sum(array.size for array in arrays) <= SMALL or not (mesh := mesh_of(arrays)):
            return None
        devices = device_count(mesh, mesh.auto_axes + mesh.explicit_axes)
        largest = max(arrays, key=lambda array: array.size)
        shares = (math.gcd(devices, largest.shape[axis]) for axis in _likely_axes(largest))
        rows = next((share for share in shares if share > 1), 1)
        axes = tuple(
            next((axis for axis in _likely_axes(array) if array.shape[axis] % rows == 0), None)
            for array in arrays
        )
        return None if rows == 1 or axes == (0,) else cls(rows, axes)

    def join(self, arrays: list[Array]) -> Array:
        """The flat vector of arrays of one dtype."""
        pairs = list(zip(arrays, self.axes, strict=True))
        cut = [jnp.moveaxis(array, axis, 0) for array, axis in pairs if axis is not None]
        table = jnp.hstack([array.reshape(self.rows, array.size // self.rows) for array in cut])
        loose = [array.ravel() for array, axis in pairs if axis is None]
        if not loose:
            return table.ravel()
        size = sum(array.size for array in arrays)
        kept = self._kept_columns(table.shape[1])
        tail = jnp.concatenate([table[:, kept:].ravel(), *loose])
        return jnp.hstack([table[:, :kept], self._as_rows(tail)]).ravel()[:size]

    def separate(self, vector: Array, shapes: list[tuple[int, ...]]) -> list[Array]:
        """The inverse of `join`."""
        pairs = list(zip(shapes, self.axes, strict=True))
        widths = [math.prod(shape) // self.rows for shape, axis in pairs if axis is not None]
        sizes = [math.prod(shape) for shape, axis in pairs if axis is None]
        table, loose = self._as_rows(vector), []
        if sizes:
            kept = self._kept_columns(sum(widths))
            lent = self.rows * (sum(widths) - kept)
            returned, *loose = jnp.split(table[:, kept:].ravel(), np.cumsum([lent, *sizes]))
            table = jnp.hstack([table[:, :kept], returned.reshape(self.rows, -1)])
        cut, uncut = iter(jnp.split(table, np.cumsum(widths)[:-1], axis=1)), iter(loose)

        def restore(shape: tuple[int, ...], axis: int | None) -> Array:
            if axis is None:
                return next(uncut).reshape(shape)
            moved = next(cut).reshape(shape[axis], *shape[:axis], *shape[axis + 1 :])
            return jnp.moveaxis(moved, 0, axis)

        return [restore(*pair) for pair in pairs]

    def _kept_columns(self, columns: int) -> int:
        """How many columns stay in their rows.

        The others are joined to the arrays that cannot be cut, so that any padding comes last.
        """
        return max(columns - self.rows, 0)

    def _as_rows(self, vector: Array) -> Array:
        return jnp.pad(vector, (0, -vector.size % self.rows)).reshape(self.rows, -1)


def _likely_axes(array: Any) -> list[int]:
    """The axes of an array, with those that are known to be split first."""
    sharding = None if isinstance(array, jax.core.Tracer) else getattr(array, "sharding", None)
    spec = (sharding if isinstance(sharding, NamedSharding) else sharding_of(array)).spec
    return sorted(range(array.ndim), key=lambda axis: not any(spec[axis : axis + 1]))
