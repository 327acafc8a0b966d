"""What `jax.vmap` does with a solve.

Mapping the loop itself would make every member wait for the slowest and take both sides of every
branch. A batching rule hands the whole batch to a queue instead.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import AbstractMesh, PartitionSpec

from jaxtr._batches.members import Batch, Entrant
from jaxtr._batches.sharding import names, on_shards
from jaxtr._batches.widths import run_batch
from jaxtr._driver.leg import Leg
from jaxtr._driver.state import Outcome
from jaxtr._linalg.control import zeros_like
from jaxtr._reading.meshes import device_count, mesh_of, sharding_of
from jaxtr._reading.settings import solver_settings
from jaxtr._watching.history import check_memory


@dataclass(frozen=True)
class _Axis:
    """One `vmap` around a solve: its length, and which of the entrant's leaves it maps."""

    size: int
    mapped: tuple[bool, ...]


def scheduled(
    legs: Sequence[Leg], lanes: int | None, axes: tuple[_Axis, ...] = ()
) -> Callable[[Entrant], Outcome]:
    """These legs, as a function that `vmap` turns into a queue. `axes` are the `vmap`s so far."""

    @jax.custom_batching.custom_vmap
    def solve(entrant: Entrant) -> Outcome:
        if axes:
            return _on_each_device(legs, lanes, axes, entrant)
        operands, handed = entrant
        for leg in legs:
            handed = outcome = leg.run(operands, handed)
        return outcome

    @solve.def_vmap
    @solver_settings()
    def batched(size: int, mapped: list[Entrant], entrant: Entrant) -> tuple[Outcome, Outcome]:
        axis = _Axis(size, tuple(jax.tree.leaves(mapped)))
        outcome = scheduled(legs, lanes, (axis, *axes))(entrant)
        check_memory(outcome.log)
        return outcome, jax.tree.map(lambda _: True, outcome)

    return solve


def _on_each_device(
    legs: Sequence[Leg],
    lanes: int | None,
    axes: tuple[_Axis, ...],
    entrant: Entrant,
) -> Outcome:
    """Give each device a queue of its own. A single queue would gather a sharded batch."""
    leaves, structure = jax.tree.flatten(entrant)
    # For each leaf, which of the `vmap`s its leading dimensions belong to.
    levels = [
        [level for level, axis in enumerate(axes) if axis.mapped[place]]
        for place in range(len(leaves))
    ]
    batched = [(leaf, own) for leaf, own in zip(leaves, levels, strict=True) if own]
    mesh = mesh_of([leaf for leaf, _ in batched])
    if mesh is None or not any(splits := _splits(mesh, axes, batched)):
        return _run_batch(legs, lanes, axes, entrant)
    local = tuple(
        _Axis(axis.size // device_count(mesh, split), axis.mapped)
        for axis, split in zip(axes, splits, strict=True)
    )
    specs = [PartitionSpec(*(splits[level] or None for level in own)) for own in levels]
    return on_shards(
        lambda leaves: _run_batch(legs, lanes, local, jax.tree.unflatten(structure, leaves)),
        mesh,
        leaves,
        specs,
        PartitionSpec(*(split or None for split in splits)),
    )


def _splits(
    mesh: AbstractMesh, axes: tuple[_Axis, ...], batched: list[tuple[Array, list[int]]]
) -> list[tuple[str, ...]]:
    """The mesh axes to split each `vmap` over: those that the types name, or else any that fit."""
    splits: list[tuple[str, ...]] = [()] * len(axes)
    for leaf, levels in batched:
        for level, entry in zip(levels, sharding_of(leaf).spec, strict=False):
            splits[level] = splits[level] or names(entry)
    for name in () if any(splits) else mesh.auto_axes:
        for level, axis in enumerate(axes):
            if axis.size and axis.size % device_count(mesh, (*splits[level], name)) == 0:
                splits[level] += (name,)
                break
    return splits


def _run_batch(
    legs: Sequence[Leg],
    lanes: int | None,
    axes: tuple[_Axis, ...],
    entrant: Entrant,
) -> Outcome:
    shape = tuple(axis.size for axis in axes)
    leaves, structure = jax.tree.flatten(entrant)

    def member(index: Array) -> Entrant:
        # Indexing, unlike broadcasting, never copies data that members share.
        position = jnp.unravel_index(index, shape) if len(shape) > 1 else (index,)
        picked = list(leaves)
        for axis, place in zip(axes, position, strict=True):
            picked = [
                jax.lax.dynamic_index_in_dim(
                    leaf, place, keepdims=False, allow_negative_indices=False
                )
                if mapped
                else leaf
                for leaf, mapped in zip(picked, axis.mapped, strict=True)
            ]
        return jax.tree.unflatten(structure, picked)

    batch = Batch(math.prod(shape), member)
    outcomes = run_batch(legs, batch, lanes) if batch.size else _no_outcomes(legs, axes, entrant)
    return jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[1:]), outcomes)


def _no_outcomes(legs: Sequence[Leg], axes: tuple[_Axis, ...], entrant: Entrant) -> Outcome:
    def first(entrant: Entrant) -> Outcome:
        outcome = legs[0].relay(entrant.operands).first()
        return outcome._replace(point=outcome.point._replace(extra=None))

    structure = jax.tree.structure(entrant)
    for axis in reversed(axes):
        in_axes = jax.tree.unflatten(structure, [0 if mapped else None for mapped in axis.mapped])
        first = jax.vmap(first, (in_axes,), axis_size=axis.size)
    outcomes = zeros_like(jax.eval_shape(first, entrant))
    return jax.tree.map(lambda leaf: leaf.reshape(0, *leaf.shape[len(axes) :]), outcomes)
