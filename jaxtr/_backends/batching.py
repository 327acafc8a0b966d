"""What `jax.vmap` does with a loop.

Mapping the loop itself would make every member wait for the slowest and take both sides of every
branch. A batching rule hands the whole batch to a back end instead.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from jaxtr._backends.choice import BackendOptions
from jaxtr._backends.loop import Axis, Batch, Loop, Stages
from jaxtr._backends.sharding import on_each_device
from jaxtr._calls.options import Options
from jaxtr._inputs.leaves import strongly_typed
from jaxtr._tracing.bodies import traced_as_call
from jaxtr._xla.control import vary, varying_axes
from jaxtr._xla.settings import solver_settings


def batchable(
    stages: Stages,
    options: BackendOptions,
    check: Callable[[list[Array]], None] = lambda _: None,
    axes: tuple[Axis, ...] = (),
) -> Callable[..., list[Array]]:
    """A function that runs the stages on flat inputs, and under `vmap` on a whole batch at once.

    `check` is called with the outputs of each batch while it is traced. `axes` are the `vmap`s that
    have been applied so far.
    """

    @jax.custom_batching.custom_vmap
    def run(*inputs: Array) -> list[Array]:
        return on_each_device(stages, options, Batch(axes, inputs))

    @run.def_vmap
    @solver_settings()
    def batched(size: int, mapped: list[bool], *inputs: Array) -> tuple[list[Array], list[bool]]:
        outputs = batchable(stages, options, check, (Axis(size, tuple(mapped)), *axes))(*inputs)
        check(outputs)
        return outputs, [True] * len(outputs)

    return run


def through_backend(options: Options, function: Callable, *inputs: Any) -> Any:
    """Evaluate `function(*inputs)` through a back end, in a kernel of its own if that pays.

    The result has no derivative, and `function` may close over no traced value.
    """
    start, like = traced_as_call(function, *inputs)
    outputs = batchable([Loop(start)], BackendOptions(options.kernel))(*jax.tree.leaves(inputs))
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
        return typed(inputs, strongly_typed(tree))

    first, shapes = traced_as_call(lambda each: carried(each, start(each)), inputs)
    # Unlike the shapes, these types say which mesh an array is on.
    whole = inputs, *jax.tree.unflatten(jax.tree.structure(shapes), first.out_avals)
    step, _ = traced_as_call(lambda each, _, state: carried(each, iterate(each, state)), *whole)
    last, outputs = traced_as_call(lambda each, _, state: typed(each, finish(each, state)), *whole)
    return Loop(first, step, last), jax.tree.structure(outputs)
