"""A pytree on its way to Python, as one array of bytes.

JAX takes about 50 µs to hand each array to a callback. And a callback may run in another thread,
which knows nothing of a `with jax.enable_x64`, and where JAX would narrow an array of 64 bits.
"""

import math
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Packet:
    """A pytree whose numeric leaves are bytes in `content`. Keys and the like are in `others`."""

    content: Array
    others: list[Array]
    types: tuple = field(metadata={"static": True})
    """The shape and dtype of each leaf, or `None` for one of the `others`."""
    structure: Any = field(metadata={"static": True})

    @classmethod
    def of(cls, tree: Any) -> "Packet":
        """Pack a pytree."""
        leaves, structure = jax.tree.flatten(jax.tree.map(jnp.asarray, tree))
        content = jnp.concatenate([_bytes(leaf) for leaf in leaves if _is_plain(leaf)])
        types = tuple((leaf.shape, leaf.dtype) if _is_plain(leaf) else None for leaf in leaves)
        return cls(content, [leaf for leaf in leaves if not _is_plain(leaf)], types, structure)

    def unpacked(self) -> Any:
        """The pytree, in NumPy arrays that are the caller's to keep."""
        content, others, offset = np.asarray(self.content), iter(self.others), 0
        leaves: list[Any] = []
        for kind in self.types:
            if kind is None:
                leaves.append(next(others))
                continue
            shape, dtype = kind
            leaves.append(
                np.frombuffer(content, dtype, math.prod(shape), offset).reshape(shape).copy()
            )
            offset += leaves[-1].nbytes
        return jax.tree.unflatten(self.structure, leaves)


def _is_plain(leaf: Array) -> bool:
    return isinstance(leaf.dtype, np.dtype) and leaf.dtype.kind in "biufc"


def _bytes(leaf: Array) -> Array:
    if leaf.dtype.kind == "c":
        leaf = jnp.stack([leaf.real, leaf.imag], axis=-1)
    leaf = leaf.astype(np.uint8) if leaf.dtype == bool else leaf
    return jax.lax.bitcast_convert_type(leaf, np.uint8).ravel()
