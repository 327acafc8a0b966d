"""Running a function on each device's shard of a batch."""

from collections.abc import Callable
from typing import Any

import jax
from jax.sharding import AbstractMesh, NamedSharding, PartitionSpec

from jaxtr._inputs.meshes import device_count
from jaxtr._tracing import bodies


def names(entry: Any) -> tuple[str, ...]:
    """The mesh axes in one entry of a `PartitionSpec`."""
    return (entry,) if isinstance(entry, str) else tuple(entry or ())


def on_shards(
    function: Callable, mesh: AbstractMesh, arrays: list, specs: list, out_spec: PartitionSpec
) -> Any:
    """`shard_map`, for a function with parts that were traced outside of it.

    Those parts have the mesh's present axis types built in, and cannot be traced again once the
    axes are manual. So the whole is traced here, on the shapes of the shards, and called as it is.
    """

    def shard(array: Any, spec: PartitionSpec) -> jax.ShapeDtypeStruct:
        kind = jax.typeof(array)
        pieces = [device_count(mesh, names(entry)) for entry in spec] + [1] * kind.ndim
        shape = [size // count for size, count in zip(kind.shape, pieces, strict=False)]
        rest = PartitionSpec(*[None] * len(spec), *kind.sharding.spec[len(spec) :])
        sharding = NamedSharding(mesh, rest)
        return jax.ShapeDtypeStruct(shape, kind.dtype, sharding=sharding, weak_type=kind.weak_type)

    shards = [shard(*pair) for pair in zip(arrays, specs, strict=True)]
    with jax.sharding.use_abstract_mesh(mesh):
        closed, output = jax.make_jaxpr(jax.jit(function), return_shape=True)(shards)
    results = jax.shard_map(
        lambda arrays: bodies.call(closed, *arrays),
        mesh=mesh,
        axis_names={name for entry in out_spec for name in names(entry)},
        in_specs=(specs,),
        out_specs=out_spec,
        check_vma=False,
    )(arrays)
    return jax.tree.unflatten(jax.tree.structure(output), results)
