"""Keeping sharded inputs sharded.

While JAX traces, an array's type names its mesh. It also says how the array is split along the
mesh's `Explicit` axes, but not along its `Auto` axes, which the compiler settles later.
"""

import itertools
import math
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from typing import Any

import jax
from jax.sharding import AbstractMesh, AxisType, NamedSharding, PartitionSpec

from jaxtr._inputs.leaves import split


def sharding_of(leaf: Any) -> NamedSharding:
    """What an array's type says of its sharding. The mesh is empty if it has none."""
    return jax.typeof(leaf).sharding


def mesh_of(arrays: list) -> AbstractMesh | None:
    """The mesh of the first array that the compiler may split over several devices."""
    for mesh in (sharding_of(leaf).mesh.abstract_mesh for leaf in arrays):
        if device_count(mesh, mesh.auto_axes + mesh.explicit_axes) > 1:
            return mesh
    return None


def device_count(mesh: AbstractMesh, axes: tuple[str, ...]) -> int:
    """How many devices some axes of a mesh span."""
    return math.prod(mesh.shape[axis] for axis in axes)


def cast(tree: Any, mesh: AbstractMesh, specs: Any = None) -> Any:
    """The same arrays, typed for a mesh of the same devices. `specs` has one for each array."""
    parts = split(tree)
    specs = specs or [PartitionSpec()] * len(parts.arrays)
    with jax.sharding.use_abstract_mesh(mesh):
        arrays = jax.sharding.reshard(parts.arrays, list(specs))
    return replace(parts, arrays=arrays).merge()


def indexable(tree: Any) -> Any:
    """The arrays, not sharded along explicit axes, where they could be neither cut nor indexed."""
    mesh = mesh_of(jax.tree.leaves(tree))
    return cast(tree, mesh) if mesh is not None and mesh.explicit_axes else tree


def typed_as(array: Any, sharding: NamedSharding | None) -> Any:
    """The array with this sharding in its type, or as it is for `None`."""
    return array if sharding is None else cast(array, sharding.mesh.abstract_mesh, [sharding.spec])


def batched_like(tree: Any, like: Any) -> Any:
    """The arrays of a pytree, with axis 0 sharded as that of `like` is, which `vmap` requires."""
    sharding = sharding_of(like)
    if not any(axes := tuple(sharding.spec)[:1]):
        return tree
    return cast(tree, sharding.mesh.abstract_mesh, [PartitionSpec(*axes)] * len(split(tree).arrays))


def admit(array: Any) -> tuple[Any, NamedSharding | None]:
    """A closed-over array, recast for use inside `with_automatic_axes`, and its former sharding.

    The sharding is `None` if the array needed no cast.
    """
    here = jax.sharding.get_abstract_mesh()
    if here.auto_axes and set(here.auto_axes) & set(sharding_of(array).mesh.explicit_axes):
        return cast(array, here), sharding_of(array)
    return array, None


def joining_the_mesh_of(arrays: list) -> AbstractContextManager:
    """A context in which new arrays join the explicit mesh of these, even if it is not set."""
    mesh = mesh_of(arrays)
    return jax.sharding.use_abstract_mesh(mesh) if mesh and mesh.explicit_axes else nullcontext()


def on_the_mesh_of(others: list, arrays: list) -> list:
    """Traced arrays, with those that are on no mesh typed for the explicit mesh of the `others`."""
    mesh = mesh_of(others)
    if mesh is None or not mesh.explicit_axes:
        return arrays
    return [cast(array, mesh) if sharding_of(array).mesh.empty else array for array in arrays]


def with_automatic_axes(solve: Callable, inputs: Any, extras: Any) -> Any:
    """`solve(inputs, extras)`, with the compiler in charge of the axes that are `Explicit`.

    The driver would otherwise have to name the sharding of every product. The caller's functions
    still see the types that they were written for, and the answer is split as `x0` is. `inputs` is
    a call's `Inputs`, and `extras` any pytree.
    """
    arrays = split((inputs, extras)).arrays
    explicit = mesh_of(arrays)
    if explicit is None or not any(any(sharding_of(array).spec) for array in arrays):
        with joining_the_mesh_of(arrays):
            return solve(inputs, extras)
    kinds = [AxisType.Auto if kind == AxisType.Explicit else kind for kind in explicit.axis_types]
    automatic = explicit.update(axis_types=tuple(kinds))
    start, args = inputs.x0, inputs.args

    def like_start(tree: Any) -> Any:
        by_shape: dict[tuple, list] = {}
        for leaf in split(start).arrays:
            by_shape.setdefault(leaf.shape, []).append(sharding_of(leaf).spec)
        # Copies of `x0` list their leaves in its order, which tells those of one shape apart.
        cycles = {shape: itertools.cycle(specs) for shape, specs in by_shape.items()}
        whole = itertools.repeat(PartitionSpec())
        specs = [next(cycles.get(leaf.shape, whole)) for leaf in split(tree).arrays]
        return cast(tree, explicit, specs)

    def as_written(function: Callable) -> Callable:
        def wrapped(*points: Any) -> Any:
            points = tuple(map(like_start, points))
            with jax.sharding.use_abstract_mesh(explicit):
                output = function(*points, *args)
            return cast(output, automatic)

        return wrapped

    functions = {name: as_written(function) for name, function in inputs.functions.items()}
    inputs, extras = cast((inputs._replace(args=[], functions={}), extras), automatic)
    inputs = inputs._replace(functions=functions)
    with jax.sharding.use_abstract_mesh(automatic):
        output = solve(inputs, extras)
    return like_start(output)
