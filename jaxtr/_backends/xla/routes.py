"""A batch in plain JAX: one member after another, or many side by side."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxtr._backends.loop import Batch, Loop, Stages
from jaxtr._backends.xla import wide
from jaxtr._tracing import costs, kinds, survey
from jaxtr._xla.control import cond

# An accelerator gets `MAX_LANES` lanes, so that even an operation on one scalar of each member
# fills it; or fewer, if together they would hold more than `MAX_ENTRIES` array entries.
MAX_LANES, MAX_ENTRIES = 2**17, 2**28


def in_turn(run: Callable[[Loop, Batch], list[Array]], stages: Stages, batch: Batch) -> list[Array]:
    """Put the whole batch through each stage in turn, by calling `run(loop, batch)`."""
    outputs = run(stages[0], batch)
    for loop in stages[1:]:
        outputs = run(loop, batch.after(outputs))
    return outputs


def one_by_one(loop: Loop, batch: Batch) -> list[Array]:
    """Run one member after another. This suits a CPU, since a branch costs only the side taken."""
    if not batch.axes:
        return loop.run(*batch.inputs)
    return batch.shaped(
        lax.map(lambda index: loop.run(*batch.member(index)), jnp.arange(batch.size))
    )


def side_by_side(loop: Loop, batch: Batch, lanes: int | None) -> list[Array]:
    """Run `lanes` members at a time, or if that is `None`, as many as suit an accelerator."""
    if not batch.axes or (width := lanes or _accelerator_lanes(loop)) == 1:
        return one_by_one(loop, batch)

    def run() -> list[Array]:
        return batch.shaped(wide.run(loop, batch, width))

    if (earlier := loop.resumption(batch.inputs)) is None:
        return run()
    return cond(jnp.any(earlier.wanted), run, lambda: list(earlier.outputs))


def _accelerator_lanes(loop: Loop) -> int:
    # The host factorises one matrix at a time, and one lane can use one workspace throughout.
    if any(survey.holds(each, kinds.works_on_host) for each in loop.jaxprs):
        return 1
    return max(min(MAX_ENTRIES // max(*map(costs.held, loop.jaxprs), 1), MAX_LANES), 1)
