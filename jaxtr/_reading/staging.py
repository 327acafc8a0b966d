"""Compiling once: arrays are traced, and everything else is the key of a cache."""

import functools
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jax.extend.core import get_opaque_trace_state

CACHED_PROGRAMS = 128


def is_array(leaf: Any) -> bool:
    """Whether a leaf is an array that JAX can trace."""
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind not in "OSUMm"
    return isinstance(leaf, jax.Array)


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
    """A pytree with any leaves, as one whose leaves are all arrays."""

    arrays: list
    rest: tuple[Static | None, ...]
    structure: Any

    def merge(self) -> Any:
        """The original pytree."""
        arrays = iter(self.arrays)
        leaves = [next(arrays) if other is None else other.value for other in self.rest]
        return self.structure.unflatten(leaves)


def split(tree: Any) -> Split:
    """Set the leaves that are not arrays aside."""
    leaves, structure = jax.tree.flatten(tree)
    rest = tuple(None if is_array(leaf) else Static(leaf) for leaf in leaves)
    return Split([leaf for leaf in leaves if is_array(leaf)], rest, structure)


@functools.lru_cache(maxsize=CACHED_PROGRAMS)
def _jitted(function: Callable, rest: tuple, structure: Any) -> Callable:
    # The cache is bounded because its keys keep closures, and the data in them, alive.
    @functools.wraps(function)
    def flat(*arrays: Any) -> Split:
        with jax.default_matmul_precision("highest"):
            return split(function(*Split(list(arrays), rest, structure).merge()))

    del flat.__wrapped__
    return jax.jit(flat)


def staged(function: Callable, *inputs: Any) -> Any:
    """`function(*inputs)` under `jit`, with any leaves in its inputs and outputs."""
    parts = split(inputs)
    return _jitted(function, parts.rest, parts.structure)(*parts.arrays).merge()


def is_transformed() -> bool:
    """Whether the caller is inside `jit`, `vmap`, `grad` or the like."""
    here = get_opaque_trace_state()
    with jax.core.eval_context():
        return here != get_opaque_trace_state()
