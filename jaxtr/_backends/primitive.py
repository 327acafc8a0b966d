"""One primitive for a batch of loops. Its back end is chosen when the program is lowered.

Only then is it known what the platform is and whether the program is for export. Choosing late also
means that only the chosen back end is traced.
"""

from functools import partial
from typing import Any

from jax import Array
from jax.extend import core
from jax.interpreters import mlir

from jaxtr._backends import choice
from jaxtr._backends.choice import BackendOptions
from jaxtr._backends.loop import Axis, Batch, Stages, packed, unpacked
from jaxtr._backends.xla import routes
from jaxtr._tracing.kinds import LOOP
from jaxtr._xla.settings import gc_paused, solver_settings

_loop = core.Primitive(LOOP)
_loop.multiple_results = True


def bind(stages: Stages, options: BackendOptions, batch: Batch) -> list[Array]:
    """Apply the primitive: run the stages for every member, and return their outputs."""
    return _loop.bind(*batch.inputs, stages=packed(stages), options=options, axes=batch.axes)


@_loop.def_effectful_abstract_eval
def _shapes(
    *_: Any, stages: tuple, options: BackendOptions, axes: tuple[Axis, ...]
) -> tuple[list, set]:
    loops = unpacked(stages)
    outputs = loops[-1].outputs
    for axis in reversed(axes):
        outputs = [core.unmapped_aval(axis.size, 0, each) for each in outputs]
    return outputs, {effect for loop in loops for jaxpr in loop.jaxprs for effect in jaxpr.effects}


@_loop.def_impl
@solver_settings()
def _op_by_op(
    *inputs: Array, stages: tuple, options: BackendOptions, axes: tuple[Axis, ...]
) -> list[Array]:
    """Evaluate eagerly, as JAX asks under `disable_jit` and when `debug_nans` looks for a NaN."""
    return routes.in_turn(routes.one_by_one, unpacked(stages), Batch(axes, inputs))


def _on(platform: str | None, stages: Stages, options: BackendOptions, batch: Batch) -> list[Array]:
    """Run the stages through the back end for `platform`, which is `None` for any other."""
    if platform == "cuda" and (outputs := choice.in_one_launch(stages, options, batch)) is not None:
        return outputs
    if len(stages) > 1:
        return routes.in_turn(lambda loop, own: bind([loop], options, own), stages, batch)
    return (choice.on_cpu if platform == "cpu" else choice.on_accelerator)(
        stages[0], options, batch
    )


@gc_paused()
def _lowered(
    platform: str | None,
    ctx: Any,
    *values: Any,
    stages: tuple,
    options: BackendOptions,
    axes: tuple,
) -> Any:
    # An exported program must run where there is no jaxtr.
    if ctx.module_context.lowering_parameters.for_export:
        options = options._replace(kernel=False)

    @solver_settings()
    def run(*inputs: Array) -> list[Array]:
        return _on(platform, unpacked(stages), options, Batch(axes, inputs))

    return mlir.lower_fun(run, multiple_results=True)(ctx, *values)


for _platform in (None, "cpu", "cuda"):
    mlir.register_lowering(_loop, partial(_lowered, _platform), platform=_platform)
