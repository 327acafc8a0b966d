"""Between the caller's pytree and the driver's flat, real vector."""

import sys
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtr._reading.interleaving import Interleaving
from jaxtr._reading.staging import is_array


def _is_module(node: Any) -> bool:
    equinox = sys.modules.get("equinox")
    return equinox is not None and isinstance(node, equinox.Module)


def _is_variable(leaf: Any) -> bool:
    return is_array(leaf) and jnp.issubdtype(leaf.dtype, jnp.inexact)


def numbers_as_arrays(tree: Any, kinds: tuple[type, ...]) -> Any:
    """Turn Python numbers into arrays, but not in Equinox modules, where they are settings."""
    return jax.tree.map(
        lambda leaf: jnp.asarray(leaf) if type(leaf) in kinds else leaf, tree, is_leaf=_is_module
    )


def as_start(x0: Any) -> Any:
    """Make arrays of the Python numbers in `x0` that are meant as variables."""

    def is_numbers(node: Any) -> bool:
        return isinstance(node, list | tuple) and all(type(item) in (int, float) for item in node)

    def floats(node: Any) -> Any:
        return jax.tree.map(lambda leaf: float(leaf) if type(leaf) is int else leaf, node)

    # An integer is a variable in a list of plain numbers, or when nothing else is one.
    if all(type(leaf) is int for leaf in jax.tree.leaves(x0)):
        x0 = floats(x0)
    x0 = jax.tree.map(
        lambda node: floats(node) if is_numbers(node) else node,
        x0,
        is_leaf=lambda node: is_numbers(node) or _is_module(node),
    )
    x0 = numbers_as_arrays(x0, (float, complex))
    if not any(_is_variable(leaf) and leaf.size for leaf in jax.tree.leaves(x0)):
        raise TypeError(
            "x0 holds no floating-point entry, so there is nothing to optimise. "
            "Convert it, for instance with jnp.asarray(x0, float)."
        )
    return x0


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
        return [leaf for leaf in jax.tree.leaves(self.template) if _is_variable(leaf)]

    @property
    def dtype(self) -> np.dtype:
        """The widest real dtype among the leaves. Half precision is too coarse to iterate in."""
        wide = any(jnp.finfo(leaf.dtype).bits == 64 for leaf in self._variables)
        return np.dtype(np.float64 if wide else np.float32)

    @property
    def eps(self) -> float:
        """The epsilon of the coarsest leaf."""
        return max(float(jnp.finfo(leaf.dtype).eps) for leaf in self._variables)

    @property
    def _stretches(self) -> list[Array]:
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
            if _is_variable(like):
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
        """The pytree of a flat vector. Its other leaves are the template's, or else `None`."""
        pieces = iter(self._separate(vector))

        def restore(like: Any) -> Any:
            if not _is_variable(like):
                return like if others else None
            piece = next(pieces)
            if jnp.iscomplexobj(like):
                piece = jax.lax.complex(piece, next(pieces))
            return piece.reshape(like.shape).astype(like.dtype)

        return jax.tree.map(restore, self.template)

    def bounds(self, bounds: tuple[Any, Any]) -> tuple[Array, Array]:
        """The flat lower and upper bounds."""
        return (
            self.spread(bounds[0], -np.inf, "bounds: the lower bound"),
            self.spread(bounds[1], np.inf, "bounds: the upper bound"),
        )

    def spread(self, prefix: Any, missing: float, name: str) -> Array:
        """The flat vector of a scalar, a pytree like the template, or a prefix of one."""
        try:
            leaves = _spread(prefix, self.template, missing)
        except (ValueError, TypeError) as error:
            raise ValueError(
                f"{name} does not fit x0: {error}. Give a scalar, or a pytree with the structure "
                "of x0 or of a prefix of it."
            ) from None
        # A real bound or scale applies to both halves of a complex entry.
        return self._join(
            leaves, lambda leaf: (leaf.real, leaf.imag if jnp.iscomplexobj(leaf) else leaf)
        )


def _children(node: Any) -> tuple[list, Any]:
    return jax.tree.flatten(node, is_leaf=lambda child: child is not node)


def _spread(prefix: Any, tree: Any, missing: float) -> list:
    leaves = jax.tree.leaves(tree)
    if not any(map(_is_variable, leaves)):
        return leaves
    if prefix is None or is_array(prefix) or np.isscalar(prefix) or is_array(tree):
        if isinstance(prefix, list | tuple):
            prefix = [missing if item is None else item for item in prefix]
        value = jnp.asarray(missing if prefix is None else prefix)
        if value.shape == (len(leaves),) and all(np.ndim(leaf) == 0 for leaf in leaves):
            values = list(value)
        else:
            values = [value] * len(leaves)
        # Rounded to the leaf's own dtype, a bound can be met exactly.
        return [
            jnp.broadcast_to(value, leaf.shape).astype(
                leaf.dtype if jnp.iscomplexobj(value) else jnp.finfo(leaf.dtype).dtype
            )
            if _is_variable(leaf)
            else leaf
            for value, leaf in zip(values, leaves, strict=True)
        ]
    (given, structure), (wanted, expected) = _children(prefix), _children(tree)
    sequences = isinstance(prefix, list | tuple) and isinstance(tree, list | tuple)
    if len(given) != len(wanted) or not (sequences or structure == expected):
        raise ValueError(f"found {structure} where x0 has {expected}")
    return [leaf for pair in zip(given, wanted, strict=True) for leaf in _spread(*pair, missing)]
