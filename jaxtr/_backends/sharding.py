"""Dividing a batch between devices, so that each runs the stages on its own shard."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import AbstractMesh, NamedSharding, PartitionSpec

from jaxtr._backends import primitive
from jaxtr._backends.choice import BackendOptions
from jaxtr._backends.loop import Axis, Batch, Stages
from jaxtr._inputs.meshes import device_count, mesh_of, sharding_of
from jaxtr._tracing import bodies


def on_each_device(stages: Stages, options: BackendOptions, batch: Batch) -> list[Array]:
    """Run a batch, with each device on its own shard. One call on the whole would gather it."""
    if batch.size == 0:
        return [jnp.zeros(batch.shape + each.shape, each.dtype) for each in stages[-1].outputs]
    levels = list(map(batch.levels, range(len(batch.inputs))))
    mapped = [(leaf, own) for leaf, own in zip(batch.inputs, levels, strict=True) if own]
    mesh = mesh_of([leaf for leaf, _ in mapped])
    if mesh is None or not any(splits := _splits(mesh, batch.axes, mapped)):
        # Only XLA can divide the work of one member between devices.
        if options.kernel == "auto" and mesh_of(list(batch.inputs)) is not None:
            options = options._replace(kernel=False)
        return primitive.bind(stages, options, batch)
    local = tuple(
        Axis(axis.size // device_count(mesh, split), axis.mapped)
        for axis, split in zip(batch.axes, splits, strict=True)
    )
    return _on_shards(
        lambda leaves: primitive.bind(stages, options, Batch(local, leaves)),
        mesh,
        list(batch.inputs),
        [PartitionSpec(*(splits[level] or None for level in own)) for own in levels],
        PartitionSpec(*(split or None for split in splits)),
    )


def _splits(
    mesh: AbstractMesh, axes: tuple[Axis, ...], mapped: list[tuple[Array, list[int]]]
) -> list[tuple[str, ...]]:
    """For each `vmap`, the mesh axes to split it over.

    These are the axes that the inputs' shardings name. If they name none, each automatic axis goes
    to the first `vmap` whose size it divides.
    """
    splits: list[tuple[str, ...]] = [()] * len(axes)
    for leaf, levels in mapped:
        for level, entry in zip(levels, sharding_of(leaf).spec, strict=False):
            splits[level] = splits[level] or _axis_names(entry)
    for name in () if any(splits) else mesh.auto_axes:
        for level, axis in enumerate(axes):
            if axis.size % device_count(mesh, (*splits[level], name)) == 0:
                splits[level] += (name,)
                break
    return splits


def _axis_names(entry: Any) -> tuple[str, ...]:
    """The mesh axes in one entry of a `PartitionSpec`."""
    return (entry,) if isinstance(entry, str) else tuple(entry or ())


def _on_shards(
    function: Callable, mesh: AbstractMesh, arrays: list, specs: list, out_spec: PartitionSpec
) -> Any:
    """`shard_map`, for a function with parts that were traced outside of it.

    Those parts have the mesh's present axis types built in, and cannot be traced again once the
    axes are manual. So the whole is traced here, on the shapes of the shards, and called as it is.
    """

    def shard(array: Any, spec: PartitionSpec) -> jax.ShapeDtypeStruct:
        kind = jax.typeof(array)
        pieces = [device_count(mesh, _axis_names(entry)) for entry in spec] + [1] * kind.ndim
        shape = [size // count for size, count in zip(kind.shape, pieces, strict=False)]
        rest = PartitionSpec(*[None] * len(spec), *kind.sharding.spec[len(spec) :])
        sharding = NamedSharding(mesh, rest)
        return jax.ShapeDtypeStruct(shape, kind.dtype, sharding=sharding, weak_type=kind.weak_type)

    shards = [shard(*pair) for pair in zip(arrays, specs, strict=True)]
    with jax.sharding.use_abstract_mesh(mesh):
        closed, output = bodies.traced_as_call(function, shards)
    results = jax.shard_map(
        lambda arrays: bodies.call(closed, *arrays),
        mesh=mesh,
        axis_names={name for entry in out_spec for name in _axis_names(entry)},
        in_specs=(specs,),
        out_specs=out_spec,
        check_vma=False,
    )(arrays)
    return jax.tree.unflatten(jax.tree.structure(output), results)
