"""Separating the arrays of a pytree, which are traced, from its other leaves, which are static."""

import functools
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

# The values that mean the same in every process, and that JSON can hold.
PLAIN = (bool, int, float, str)


def is_array(leaf: Any) -> bool:
    """Whether a leaf is an array that JAX can trace."""
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind not in "OSUMm"
    return isinstance(leaf, jax.Array)


def is_variable(leaf: Any) -> bool:
    """Whether a leaf of `x0` is optimised."""
    return is_array(leaf) and jax.dtypes.issubdtype(leaf.dtype, np.inexact)


def is_random_key(dtype: Any) -> bool:
    """Whether a dtype is that of JAX's random keys."""
    return jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key)


def arrays_with_paths(tree: Any) -> list[tuple[tuple, Any]]:
    """The path and the leaf for each array of a pytree."""
    return [(path, leaf) for path, leaf in jax.tree.leaves_with_path(tree) if is_array(leaf)]


def strongly_typed(tree: Any) -> Any:
    """A pytree of arrays without weak types, for a state that is passed from step to step.

    A weak type that one step made strong would have the next step traced again.
    """

    def strong(leaf: Any) -> Any:
        return jnp.asarray(leaf, jnp.result_type(leaf)) if jax.typeof(leaf).weak_type else leaf

    return jax.tree.map(strong, tree)


def is_traced(tree: Any) -> bool:
    """Whether the value of any leaf is not known yet."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


@dataclass(frozen=True)
class Static:
    """Any value as an opaque, hashable leaf: by equality where it can be, else by identity."""

    value: Any = field(compare=False)
    key: Hashable = field(init=False)

    def __post_init__(self) -> None:
        key: tuple
        try:
            hash(self.value)
            key = (type(self.value), self.value)
        except TypeError:
            key = (None, id(self.value))
        object.__setattr__(self, "key", key)


@functools.partial(
    jax.tree_util.register_dataclass, data_fields=["arrays"], meta_fields=["rest", "structure"]
)
@dataclass(frozen=True)
class Split:
    """A pytree taken apart into its arrays and its static leaves, so that `jit` can take it."""

    arrays: list
    rest: tuple[Static | None, ...]
    """For each leaf, its value, or `None` where it is one of the `arrays`."""
    structure: Any

    def merge(self) -> Any:
        """The original pytree."""
        return self.filled(self.arrays)

    def filled(self, arrays: Iterable, others: bool = True) -> Any:
        """The pytree with new arrays. Its static leaves become `None` with `others=False`."""
        arrays = iter(arrays)
        return self.structure.unflatten(
            [
                next(arrays) if other is None else other.value if others else None
                for other in self.rest
            ]
        )

    def arrays_of(self, tree: Any) -> list:
        """What a pytree of this structure holds in the places of the arrays."""
        pairs = zip(self.structure.flatten_up_to(tree), self.rest, strict=True)
        return [leaf for leaf, other in pairs if other is None]

    def emptied(self) -> "Split":
        """A copy without the arrays, which holds no tracer and so may outlive a trace."""
        return Split([], self.rest, self.structure)


def split(tree: Any) -> Split:
    """Set the leaves that are not arrays aside."""
    leaves, structure = jax.tree.flatten(tree)
    rest = tuple(None if is_array(leaf) else Static(leaf) for leaf in leaves)
    return Split([leaf for leaf in leaves if is_array(leaf)], rest, structure)
