"""Dividing the rows of `data` into batches, and looping over them.

Batches are stratified samples: the rows are cut into as many strata as a batch has rows, and a
batch takes one at random from each. So it represents all the rows, even if they are sorted. The
next batch takes their neighbours, which are in the cache by then, and no shuffled copy is needed.
Since neighbours may be alike, batches join a growing sample in another order. A batch's position in
that order is its *rank*.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtr._inputs.meshes import device_count, mesh_of, sharding_of
from jaxtr._xla.control import cond, while_loop, zeros_like
from jaxtr._xla.device import platform_in_use

T = TypeVar("T")

# The default rows of a batch for each device. A small network's values then stay in a CPU's cache,
# and an accelerator has enough to do in each launch.
CPU_BATCH, ACCELERATOR_BATCH = 1024, 16384
GOLDEN_RATIO = (5**0.5 - 1) / 2


@dataclass(frozen=True)
class Batching:
    """How rows are batched: each of the `shards` has `rows`, and gives `size` to a full batch."""

    rows: int
    size: int
    shards: int = 1

    @classmethod
    def of(cls, data: Any, batch_size: int | None) -> "Batching":
        """The batching of `data`.

        The default size divides the rows evenly if it can, so that only one size is compiled.
        """
        arrays = jax.tree.leaves(data)
        shards = _count_shards(arrays)
        if batch_size is not None and batch_size < shards:
            shards = 1
        rows = len(arrays[0]) // shards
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
        """The length, in each shard, of a full batch and of any shorter last one."""
        return [length for length in (self.size, self.rows % self.size) if length]

    def rows_in(self, count: Any) -> Any:
        """The rows, of all shards, in the first `count` batches."""
        return jnp.minimum(count * self.size, self.rows) * self.shards

    @property
    def _ranks(self) -> Array:
        """The rank of each full batch. A golden-ratio stride keeps neighbours' ranks far apart."""
        full = self.rows // self.size
        strides = itertools.count(round(GOLDEN_RATIO * full))
        stride = next(each for each in strides if math.gcd(each, full) == 1)
        return jnp.asarray(np.arange(full) * stride % full, jnp.int32)

    def places(self, index: Array | int) -> Array:
        """The indices, within each shard, of the rows of the full batch `index`."""
        full = self.rows // self.size
        shifts = np.random.RandomState(0).randint(full, size=self.size)
        within = jnp.asarray(shifts, jnp.int32) + jnp.asarray(index, jnp.int32)
        firsts = full * jnp.arange(self.size, dtype=jnp.int32)
        return firsts + jnp.where(within < full, within, within - full)

    @property
    def leftover(self) -> Array:
        """The indices of the rows of the shorter last batch."""
        return jnp.arange(self.rows - self.rows % self.size, self.rows, dtype=jnp.int32)

    def gathered(self, data: Any, places: Array) -> Any:
        """The rows at these places of each shard. They stay on their devices."""

        def gather(array: Array) -> Array:
            shards = array.reshape(self.shards, self.rows, *array.shape[1:])
            rows = jax.vmap(lambda shard: shard.at[places].get(mode="promise_in_bounds"))(shards)
            return rows.reshape(self.shards * len(places), *array.shape[1:])

        return jax.tree.map(gather, data)

    def fold(self, add: Callable[[T, Array], T], total: T, start: Any, stop: Any) -> T:
        """`total = add(total, places)` for each batch with `start ≤ rank < stop`.

        The limits may be traced, so the loop has no reverse-mode derivative.
        """
        if self.count == 1:
            return add(total, self.places(0))
        ranks = self._ranks

        def is_passed_over(index: Array) -> Array:
            # Under `vmap` a member that has no batch left comes here too, and must not go on.
            return (index < len(ranks)) & ((ranks[index] < start) | (ranks[index] >= stop))

        def add_next(carry: tuple[Array, Array, T]) -> tuple[Array, Array, T]:
            left, index, total = carry
            index = while_loop(is_passed_over, lambda index: index + 1, index)
            return left - 1, index + 1, add(total, self.places(index))

        count = jnp.asarray(jnp.minimum(stop, len(ranks)) - start, jnp.int32)
        *_, total = while_loop(lambda carry: carry[0] > 0, add_next, (count, jnp.int32(0), total))
        if len(ranks) == self.count:
            return total
        has_last = (start < self.count) & (stop >= self.count)
        return cond(has_last, lambda: add(total, self.leftover), lambda: total)

    def map(self, function: Callable[[Array], Any], stop: Array | None = None) -> list:
        """`function(places)` for every batch, in one stack for each length of batch.

        A batch whose rank is `stop` or more is skipped, and gives zeros. Reverse mode recomputes
        each batch, so its memory does not grow with their number.
        """

        def batch(places: Array, rank: Array | int) -> Any:
            compute = partial(function, places)
            if stop is None:
                return compute()
            return cond(rank < stop, compute, lambda: zeros_like(jax.eval_shape(compute)))

        def alone(places: Array, rank: int) -> Any:
            return jax.tree.map(lambda leaf: leaf[None], batch(places, rank))

        ranks = self._ranks
        last = [alone(self.leftover, len(ranks))] if self.count > len(ranks) else []
        if len(ranks) == 1:
            return [alone(self.places(0), 0), *last]
        again = jax.checkpoint(lambda i: batch(self.places(i), ranks[i]), prevent_cse=False)
        return [lax.map(again, jnp.arange(len(ranks))), *last]

    def mean(self, *stacks: Array) -> Any:
        """The mean over all the rows, from each batch's own mean as `map` stacks them."""
        pairs = zip(stacks, self.lengths, strict=True)
        return sum(jnp.sum(stack, axis=0) * (length / self.rows) for stack, length in pairs)

    def merged(self, *stacks: Array) -> Array:
        """One array for all the rows, from the stacks that `map` made of it.

        An array with an entry for each row is put in the order of the data. Of any other, floats
        are averaged, and the rest take the first batch's value.
        """
        pairs = list(zip(stacks, self.lengths, strict=True))
        if any(stack.shape[1:2] != (self.shards * length,) for stack, length in pairs):
            is_float = jnp.issubdtype(stacks[0].dtype, jnp.inexact)
            return self.mean(*stacks) if is_float else stacks[0][0]
        firsts = self.rows * jnp.arange(self.shards)[:, None]
        places = jnp.concatenate([each.ravel() for each in self.map(lambda own: firsts + own)])
        rows = jnp.concatenate([lax.collapse(stack, 0, 2) for stack in stacks])
        return rows.at[places].set(rows, unique_indices=True)


def _count_shards(arrays: list[Array]) -> int:
    """How many shards the rows may be split into.

    A type shows the split only along explicit axes, so every automatic axis is counted too.
    """
    if (mesh := mesh_of(arrays)) is None:
        return 1
    named = max(jax.tree.leaves(tuple(sharding_of(array).spec)[:1]) for array in arrays)
    return math.gcd(device_count(mesh, (*named, *mesh.auto_axes)), len(arrays[0]))
