"""What `jax.vmap` does with a loop.

Mapping the loop itself would make every member wait for the slowest and take both sides of every
branch. A batching rule hands the whole batch to a back end instead.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import AbstractMesh, PartitionSpec

from jaxtr._backends import primitive
from jaxtr._backends.choice import Wishes
from jaxtr._backends.loop import Axis, Batch, Loop, Stages
from jaxtr._backends.sharding import names, on_shards
from jaxtr._calls.options import Options
from jaxtr._inputs.meshes import device_count, mesh_of, sharding_of
from jaxtr._xla.control import vary, varying_axes
from jaxtr._xla.settings import collecting_later, solver_settings


def scheduled(
    stages: Stages,
    wishes: Wishes,
    check: Callable[[list[Array]], None] = lambda _: None,
    axes: tuple[Axis, ...] = (),
) -> Callable[..., list[Array]]:
    """A function that runs the stages on flat inputs, and under `vmap` on a whole batch at once.

    `check` is called with the outputs of each batch while it is traced. `axes` are the `vmap`s that
    have been applied so far.
    """

    @jax.custom_batching.custom_vmap
    def run(*inputs: Array) -> list[Array]:
        return _on_each_device(stages, wishes, Batch(axes, inputs))

    @run.def_vmap
    @solver_settings()
    def batched(size: int, mapped: list[bool], *inputs: Array) -> tuple[list[Array], list[bool]]:
        outputs = scheduled(stages, wishes, check, (Axis(size, tuple(mapped)), *axes))(*inputs)
        check(outputs)
        return outputs, [True] * len(outputs)

    return run


def compiled_apart(options: Options, function: Callable, *inputs: Any) -> Any:
    """Evaluate `function(*inputs)` through a back end, in a kernel of its own if that pays.

    The result has no derivative, and `function` may close over no traced value.
    """
    start, like = _traced_as_call(function, inputs)
    outputs = scheduled([Loop(start)], Wishes(options.kernel))(*jax.tree.leaves(inputs))
    return jax.tree.unflatten(jax.tree.structure(like), outputs)


def traced_loop(
    start: Callable, iterate: Callable, finish: Callable, inputs: Any, leading: Callable
) -> tuple[Loop, Any]:
    """Trace three functions of pytrees into a `Loop`. Also return the structure of its outputs.

    `start(inputs)` and `iterate(inputs, state)` return whether to go on, and a state.
    `finish(inputs, state)` returns the outputs. Inside `shard_map`, all of these are cast to vary
    over the same mesh axes as `leading(inputs)`.
    """

    def typed(inputs: Any, tree: Any) -> Any:
        return vary(tree, varying_axes(leading(inputs)))

    def carried(inputs: Any, tree: Any) -> Any:
        # Every iteration must be given the types that it was traced for.
        return typed(inputs, jax.tree.map(_strong, tree))

    first, shapes = _traced_as_call(lambda each: carried(each, start(each)), (inputs,))
    # Unlike the shapes, these types say which mesh an array is on.
    whole = inputs, *jax.tree.unflatten(jax.tree.structure(shapes), first.out_avals)
    step, _ = _traced_as_call(lambda each, _, state: carried(each, iterate(each, state)), whole)
    last, outputs = _traced_as_call(lambda each, _, state: typed(each, finish(each, state)), whole)
    return Loop(first, step, last), jax.tree.structure(outputs)


def _strong(leaf: Array) -> Array:
    return jnp.asarray(leaf, jnp.result_type(leaf)) if jax.typeof(leaf).weak_type else leaf


@collecting_later()
def _traced_as_call(function: Callable, inputs: tuple) -> tuple[Any, Any]:
    """The jaxpr of a function as one call, which is quick to evaluate; and its output's shapes."""
    return jax.make_jaxpr(jax.jit(function), return_shape=True)(*inputs)


def _on_each_device(stages: Stages, wishes: Wishes, batch: Batch) -> list[Array]:
    """Run a batch, with each device on its own shard. One call on the whole would gather it."""
    if batch.size == 0:
        return [jnp.zeros(batch.shape + each.shape, each.dtype) for each in stages[-1].outputs]
    levels = list(map(batch.levels, range(len(batch.inputs))))
    mapped = [(leaf, own) for leaf, own in zip(batch.inputs, levels, strict=True) if own]
    mesh = mesh_of([leaf for leaf, _ in mapped])
    if mesh is None or not any(splits := _splits(mesh, batch.axes, mapped)):
        # Only XLA can divide the work of one member between devices.
        if wishes.kernel == "auto" and mesh_of(list(batch.inputs)) is not None:
            wishes = wishes._replace(kernel=False)
        return primitive.bind(stages, wishes, batch)
    local = tuple(
        Axis(axis.size // device_count(mesh, split), axis.mapped)
        for axis, split in zip(batch.axes, splits, strict=True)
    )
    return on_shards(
        lambda leaves: primitive.bind(stages, wishes, Batch(local, leaves)),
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
            splits[level] = splits[level] or names(entry)
    for name in () if any(splits) else mesh.auto_axes:
        for level, axis in enumerate(axes):
            if axis.size and axis.size % device_count(mesh, (*splits[level], name)) == 0:
                splits[level] += (name,)
                break
    return splits
