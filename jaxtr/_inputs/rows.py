"""`data`: its rows, and how they are dealt into batches.

The rows are never copied into another order. A batch is gathered by their places, which step
through the data by the golden ratio of its length. So any run of batches is spread evenly over all
the rows, even if they are sorted.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtr._inputs import tables
from jaxtr._inputs.arrays import FOR_DATES, admitted, is_dates
from jaxtr._inputs.leaves import is_array
from jaxtr._inputs.meshes import device_count, mesh_of, sharding_of
from jaxtr._xla.control import cond, while_loop, zeros_like
from jaxtr._xla.device import platform_in_use

T = TypeVar("T")

# The default rows of a batch for each device. A small network's values then stay in a CPU's cache,
# and an accelerator has enough to do in each launch.
CPU_BATCH, ACCELERATOR_BATCH = 1024, 16384
GOLDEN_RATIO = (5**0.5 - 1) / 2


def as_rows(data: Any) -> Any:
    """`data` as a pytree of JAX's arrays, or an error if they do not share their first axis."""

    def is_column(node: Any) -> bool:
        return type(node) in (list, tuple) and len(node) > 0 and all(map(np.isscalar, node))

    def as_array(leaf: Any) -> Any:
        return np.asarray(leaf) if is_column(leaf) else tables.as_arrays(leaf)

    data = admitted("data", jax.tree.map(as_array, data, is_leaf=is_column))
    counts: dict[int, str] = {}
    for path, leaf in jax.tree.leaves_with_path(data):
        place = "data" + jax.tree_util.keystr(path)
        if is_dates(leaf):
            raise TypeError(f"{place} holds dates or durations. {FOR_DATES}")
        if not is_array(leaf) or leaf.ndim == 0:
            raise TypeError(
                f"{place} must be an array of numbers with the rows first, not {leaf!r:.60}. Pass "
                "what the rows share in args."
            )
        counts.setdefault(len(leaf), place)
    if len(counts) > 1:
        found = " and ".join(f"{place} has {count:,}" for count, place in counts.items())
        raise ValueError(f"The arrays of data must have the same number of rows, but {found}.")
    if not any(counts):
        raise ValueError("data has no rows.")
    return jax.tree.map(lambda a: jnp.array(a) if isinstance(a, np.ndarray) else a, data)


@dataclass(frozen=True)
class Batching:
    """Each of the `shards` has `rows`, and gives `size` of them to every batch but the last."""

    rows: int
    size: int
    shards: int = 1

    @classmethod
    def of(cls, data: Any, batch_size: int | None) -> "Batching":
        """By default the batches are equal if they can be, so that only one size is compiled."""
        arrays = jax.tree.leaves(data)
        mesh, rows = mesh_of(arrays), len(arrays[0])
        shards = 1 if mesh is None else device_count(mesh, _row_axes(arrays, mesh))
        shards = math.gcd(shards, rows)
        shards, rows = (1, rows) if shards > (batch_size or shards) else (shards, rows // shards)
        if batch_size is not None:
            return cls(rows, min(batch_size // shards, rows), shards)
        most = min(CPU_BATCH if platform_in_use(arrays) == "cpu" else ACCELERATOR_BATCH, rows)
        even = (size for size in range(most, most // 2, -1) if rows % size == 0)
        return cls(rows, next(even, most), shards)

    @property
    def count(self) -> int:
        """How many batches there are."""
        return -(-self.rows // self.size)

    @property
    def lengths(self) -> list[int]:
        """Those of the full batches and, if there is one, of a shorter last one."""
        return [length for length in (self.size, self.rows % self.size) if length]

    def rows_in(self, count: Any) -> Any:
        """The rows, of all shards, in the first `count` batches."""
        return jnp.minimum(count * self.size, self.rows) * self.shards

    def places(self, index: Array | int, length: int | None = None) -> Array:
        """Where in each shard the rows of a batch lie."""
        strides = itertools.count(round(GOLDEN_RATIO * self.rows))
        stride = 1 if self.count == 1 else next(s for s in strides if math.gcd(s, self.rows) == 1)
        firsts, offsets = (
            jnp.asarray(np.arange(number) * (step % self.rows) % self.rows, jnp.int32)
            for number, step in ((self.count, self.size * stride), (length or self.size, stride))
        )
        places = firsts[index] - self.rows + offsets
        return jnp.where(places < 0, places + self.rows, places)

    def gathered(self, data: Any, places: Array) -> Any:
        """The rows at these places of each shard. They stay on their devices."""

        def gather(array: Array) -> Array:
            shards = array.reshape(self.shards, self.rows, *array.shape[1:])
            rows = jax.vmap(lambda shard: shard.at[places].get(mode="promise_in_bounds"))(shards)
            return rows.reshape(self.shards * len(places), *array.shape[1:])

        return jax.tree.map(gather, data)

    def fold(self, add: Callable[[T, Array], T], total: T, start: Any, stop: Any) -> T:
        """`total = add(total, places)` for a range of batches. It has no reverse mode."""
        if self.count == 1:
            return add(total, self.places(0))
        full = self.rows // self.size
        _, total = while_loop(
            lambda carry: carry[0] < jnp.minimum(stop, full),
            lambda carry: (carry[0] + 1, add(carry[1], self.places(carry[0]))),
            (jnp.asarray(start, jnp.int32), total),
        )
        if full == self.count:
            return total
        last = self.places(full, self.lengths[-1])
        return cond((start <= full) & (stop > full), lambda: add(total, last), lambda: total)

    def map(self, function: Callable[[Array], Any], stop: Array | None = None) -> list:
        """`function(places)`, stacked over the batches of each length. It is zero from `stop` on.

        Reverse mode computes each batch again, and so keeps nothing of the others.
        """

        def batch(index: Array | int, length: int | None = None) -> Any:
            def compute() -> Any:
                return function(self.places(index, length))

            if stop is None:
                return compute()
            return cond(index < stop, compute, lambda: zeros_like(jax.eval_shape(compute)))

        def alone(index: int, length: int) -> Any:
            return jax.tree.map(lambda leaf: leaf[None], batch(index, length))

        full = self.rows // self.size
        last = [alone(full, length) for length in self.lengths[1:]]
        if full == 1:
            return [alone(0, self.size), *last]
        return [lax.map(jax.checkpoint(batch, prevent_cse=False), jnp.arange(full)), *last]

    def mean(self, *stacks: Array) -> Any:
        """Over all the rows, of the batches' own means as `map` stacks them."""
        pairs = zip(stacks, self.lengths, strict=True)
        return sum(jnp.sum(stack, axis=0) * (length / self.rows) for stack, length in pairs)

    def merged(self, *stacks: Array) -> Array:
        """The batches' rows in the order of the data or, for an array without rows, their mean."""
        pairs = list(zip(stacks, self.lengths, strict=True))
        if any(stack.shape[1:2] != (self.shards * length,) for stack, length in pairs):
            return self.mean(*stacks)
        firsts = self.rows * jnp.arange(self.shards)[:, None]
        places = jnp.concatenate([each.ravel() for each in self.map(lambda own: firsts + own)])
        rows = jnp.concatenate([lax.collapse(stack, 0, 2) for stack in stacks])
        return jnp.zeros_like(rows).at[places].set(rows, unique_indices=True)


def _row_axes(arrays: list[Array], mesh: Any) -> tuple[str, ...]:
    """The mesh axes over which the rows may be split. A type names only the explicit ones."""
    named = max(jax.tree.leaves(tuple(sharding_of(array).spec)[:1]) for array in arrays)
    return (*named, *mesh.auto_axes)
