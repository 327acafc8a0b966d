"""Converting between the caller's pytree and the driver's flat, real vector."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.dtypes import canonicalize_dtype

from jaxtr._inputs.interleaving import Interleaving
from jaxtr._inputs.leaves import is_variable


@dataclass(frozen=True, eq=False)
class Layout:
    """Where each floating-point leaf of a pytree lies in the flat vector.

    A complex leaf takes two stretches: its real parts, then its imaginary parts.
    """

    template: Any
    interleaving: Interleaving | None = None
    """The order for a sharded template. Without one, the leaves lie one after the other."""

    @property
    def _variables(self) -> list[Array]:
        return [leaf for leaf in jax.tree.leaves(self.template) if is_variable(leaf)]

    @property
    def dtype(self) -> np.dtype:
        """The widest real dtype among the leaves. Half precision is too coarse to iterate in."""
        wide = any(jnp.finfo(leaf.dtype).bits == 64 for leaf in self._variables)
        return np.dtype(canonicalize_dtype(np.float64 if wide else np.float32))

    @property
    def eps(self) -> float:
        """The epsilon of the coarsest leaf."""
        return max(float(jnp.finfo(canonicalize_dtype(leaf.dtype)).eps) for leaf in self._variables)

    @property
    def _stretches(self) -> list[Array]:
        """The leaf behind each stretch of the vector. A complex leaf appears twice."""
        return [leaf for leaf in self._variables for _ in range(1 + jnp.iscomplexobj(leaf))]

    def sharded_order(self) -> Interleaving | None:
        """The interleaving that would keep the template's shards on their devices."""
        return Interleaving.of(self._stretches)

    def flatten(self, tree: Any) -> Array:
        """The flat vector of a pytree like the template; other leaves may be `None`."""
        structure: Any = jax.tree.structure(self.template)
        return self._join(structure.flatten_up_to(tree), lambda leaf: (leaf.real, leaf.imag))

    def _join(self, leaves: list, halves: Any) -> Array:
        pieces: list[Array] = []
        for leaf, like in zip(leaves, jax.tree.leaves(self.template), strict=True):
            if is_variable(like):
                pieces += halves(leaf) if jnp.iscomplexobj(like) else [leaf]
        if self.interleaving is not None:
            return self.interleaving.join([jnp.asarray(piece, self.dtype) for piece in pieces])
        return jnp.concatenate([jnp.ravel(piece).astype(self.dtype) for piece in pieces])

    def _separate(self, vector: Array) -> list[Array]:
        if self.interleaving is not None:
            return self.interleaving.separate(vector, [leaf.shape for leaf in self._stretches])
        sizes = [leaf.size for leaf in self._stretches]
        return jnp.split(vector, np.cumsum(sizes)[:-1]) if len(sizes) > 1 else [vector]

    def unflatten(self, vector: Array, others: bool = True) -> Any:
        """The pytree of a flat vector.

        The leaves that are not variables are the template's, or `None` with `others=False`.
        """
        pieces = iter(self._separate(vector))

        def restore(like: Any) -> Any:
            if not is_variable(like):
                return like if others else None
            piece = next(pieces)
            if jnp.iscomplexobj(like):
                piece = jax.lax.complex(piece, next(pieces))
            return piece.reshape(like.shape).astype(like.dtype)

        return jax.tree.map(restore, self.template)

    def spread(self, values: list) -> Array:
        """The flat vector of one value for each leaf, as `prefixes.for_each_leaf` gives them."""

        def stretched(value: Any, leaf: Any) -> Any:
            if not is_variable(leaf):
                return None
            # Rounded to the leaf's own dtype, a bound can be met exactly.
            dtype = leaf.dtype if jnp.iscomplexobj(value) else jnp.finfo(leaf.dtype).dtype
            return jnp.broadcast_to(value, leaf.shape).astype(dtype)

        pairs = zip(values, jax.tree.leaves(self.template), strict=True)
        # A real bound or scale applies to both halves of a complex entry.
        return self._join(
            [stretched(*pair) for pair in pairs],
            lambda leaf: (leaf.real, leaf.imag if jnp.iscomplexobj(leaf) else leaf),
        )
