"""A joint fit: several curves, of any lengths, fitted as one."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxtr._fitting.conversion import Shape, array_module, as_numbers, is_ragged


@dataclass(frozen=True)
class Joint:
    """The curves' keys or places, and their shapes, in the order in which they are joined."""

    keys: tuple
    shapes: tuple[Shape, ...]
    by_key: bool

    @classmethod
    def of(cls, ydata: Any, dtype: Any) -> tuple["Joint | None", Any]:
        """The `Joint` of a dict or a ragged list, or else `None`; and `ydata` as one array."""
        by_key = isinstance(ydata, Mapping)
        if not ((by_key and ydata) or (isinstance(ydata, list | tuple) and is_ragged(ydata))):
            return None, as_numbers("ydata", ydata, dtype, axis=-1)
        keys = tuple(ydata if by_key else range(len(ydata)))
        curves = [as_numbers(f"ydata[{key!r}]", ydata[key], dtype) for key in keys]
        if len({curve.dtype.kind == "c" for curve in curves}) > 1:
            raise TypeError("ydata: the curves of a joint fit must be all real, or all complex.")
        joint = cls(keys, tuple(curve.shape for curve in curves), by_key)
        return joint, joint.concatenated(curves)

    def parts(self, tree: Any) -> list | None:
        """What a dict or a list like `ydata` holds for each curve; `None` for anything else."""
        if self.by_key:
            is_like = isinstance(tree, Mapping) and set(tree) == set(self.keys)
        else:
            is_like = isinstance(tree, list | tuple) and len(tree) == len(self.keys)
        return [tree[key] for key in self.keys] if is_like else None

    def joined(self, name: str, tree: Any) -> Any:
        """One flat array from a scalar or an array for each curve. Raise if `tree` does not fit."""
        if (parts := self.parts(tree)) is None:
            like = f"a dict of {list(self.keys)}" if self.by_key else f"a list of {len(self.keys)}"
            raise ValueError(f"{name} must be like ydata, which is {like}.")
        for key, part, shape in zip(self.keys, parts, self.shapes, strict=True):
            if np.shape(part) not in ((), shape):
                raise ValueError(
                    f"{name} has shape {np.shape(part)} for the curve {key!r}, but ydata has "
                    f"{shape}. For many joint fits at once, map curve_fit with jax.vmap."
                )
        return self.concatenated(parts)

    def concatenated(self, parts: list) -> Any:
        """One flat array from a list with a scalar or an array for each curve, without checks."""
        xp, pairs = array_module(parts), zip(parts, self.shapes, strict=True)
        return xp.concatenate([xp.broadcast_to(part, shape).ravel() for part, shape in pairs])

    def deviations(self, sigma: Any, dtype: Any) -> Any:
        """`sigma` joined like the curves, if it was given for each. Otherwise it is unchanged."""
        if (parts := self.parts(sigma)) is None:
            return self.joined("sigma", sigma) if isinstance(sigma, Mapping) else sigma
        pairs = zip(self.keys, parts, strict=True)
        arrays = {key: as_numbers(f"sigma[{key!r}]", part, dtype, ()) for key, part in pairs}
        return self.joined("sigma", arrays if self.by_key else list(arrays.values()))

    def place(self, index: int) -> str:
        """The subscripts in `ydata` of an entry of the joined curve, for a message."""
        for key, shape in zip(self.keys, self.shapes, strict=True):
            if index < (size := int(np.prod(shape))):
                return f"[{key!r}]{[int(i) for i in np.unravel_index(index, shape)] or ''}"
            index -= size
        raise IndexError(index)
