"""Which back end runs a batch, and in how many lanes."""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from jaxtr._backends.kernel import compiler
from jaxtr._backends.kernel.cpu import launch, machine
from jaxtr._backends.kernel.gpu import launch as gpu_launch
from jaxtr._backends.kernel.translation.values import Unsupported
from jaxtr._backends.loop import Batch, Loop, Stages
from jaxtr._backends.xla import precision, routes
from jaxtr._calls.options import Options
from jaxtr._tracing import costs, survey

# The kernel pays up to about these sizes of one operation. Beyond the first, XLA would divide it
# between threads. Beyond the second, as in a product of order 64, its libraries are faster.
MAX_COST, MAX_ROUTINE = 2**19, 2**18
# A later stage may have larger ones, though they take about twice as long. The kernel compiles it
# only if it is reached, where under `jit` XLA would add seconds to every first call.
MAX_LATER_ROUTINE = 2**21
# Members share a vector if the arrays of a step then stay in the cache, and all of them in memory.
# These are the most entries in one array of a member.
MAX_CACHED, MAX_HELD = 2**12, 2**16
# A further thread is worth waking for this much work, in array entries.
THREAD_WORK = 2**17
# "auto" takes the kernel on a GPU only once `python -m benchmarks.card` has passed on a real one.
HAS_RUN_ON_A_CARD = False


class BackendOptions(NamedTuple):
    """The caller's options that choose a back end."""

    kernel: bool | str = "auto"
    lanes: int | None = None

    @classmethod
    def of(cls, options: Options) -> "BackendOptions":
        """Pick them out of the options of a call."""
        return cls(options.kernel, options.lanes)


def on_accelerator(loop: Loop, options: BackendOptions, batch: Batch) -> list[Array]:
    """Run a loop on an accelerator through XLA, with its members side by side."""
    if options.kernel is True:
        raise ValueError(
            "kernel=True: the kernel runs only on a CPU or an NVIDIA GPU. Give kernel='auto'."
        )
    return routes.side_by_side(loop, batch, options.lanes)


def on_cpu(loop: Loop, options: BackendOptions, batch: Batch) -> list[Array]:
    """Run a loop in the kernel if that is asked for or pays, and can take it; or else in XLA."""
    outputs = _tried(options, lambda: _pays(loop), lambda: _in_lanes(loop, options.lanes, batch))
    if outputs is not None:
        return outputs
    return routes.side_by_side(precision.with_default_precision(loop), batch, options.lanes or 1)


def in_one_launch(stages: Stages, options: BackendOptions, batch: Batch) -> list[Array] | None:
    """Run all the stages in one kernel on an NVIDIA GPU, or give `None` to leave them to XLA."""

    def pays() -> bool:
        suited = (_pays(loop) and _fits_side_by_side(loop) for loop in stages)
        return HAS_RUN_ON_A_CARD and bool(batch.axes) and all(suited)

    return _tried(options, pays, lambda: gpu_launch.launch(stages, batch))


def _tried(
    options: BackendOptions, pays: Callable[[], bool], kernel: Callable
) -> list[Array] | None:
    try:
        if options.kernel is True or (options.kernel == "auto" and pays()):
            return kernel()
    except Unsupported as refusal:
        if options.kernel is True:
            place = f", which is used at {refusal.place}" if refusal.place else ""
            raise ValueError(
                f"kernel=True: the kernel cannot take {refusal}{place}. Give kernel='auto' to "
                "leave this solve to XLA."
            ) from None
    return None


def _pays(loop: Loop) -> bool:
    """Whether the kernel would beat XLA, whatever the batch: a member's answer must be its own."""
    if any(map(survey.calls_python, loop.jaxprs)):
        return False
    routine = max(map(costs.largest_routine, loop.jaxprs))
    limit = MAX_LATER_ROUTINE if loop.resumes else MAX_ROUTINE
    return costs.costliest(loop.hot_path) <= MAX_COST and routine <= limit


def _fits_side_by_side(loop: Loop) -> bool:
    held = max(map(survey.largest_array, loop.jaxprs))
    return survey.largest_array(loop.hot_path) <= MAX_CACHED and held <= MAX_HELD


def _in_lanes(loop: Loop, wanted: int | None, batch: Batch) -> list[Array]:
    floats = (each.dtype.itemsize for each in loop.outputs if each.dtype.kind == "f")
    width = machine.host().vector_bits // (8 * max(floats, default=4))
    together = _fits_side_by_side(loop) if wanted is None else wanted > 1
    lanes = width if batch.axes and together else 1
    mapped = [bool(batch.levels(place)) for place in range(len(batch.inputs))]
    kernel = compiler.compiled(loop, mapped, lanes)
    work = (
        batch.size
        * costs.entries(loop.hot_path)
        * (1 if loop.iterate is None else costs.ITERATIONS)
    )
    threads = max(min(machine.cores(), batch.size // lanes, int(work / THREAD_WORK)), 1)
    return launch.launch(kernel, width, loop, batch, threads)
