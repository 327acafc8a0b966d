"""The stages of a schedule, as loops that a back end can run."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxtr._backends.batching import batchable, traced_loop
from jaxtr._backends.choice import BackendOptions
from jaxtr._backends.loop import Loop
from jaxtr._calls.program import Operands
from jaxtr._driver.schedule import Schedule
from jaxtr._driver.state import Outcome, State
from jaxtr._records.backend import Backend
from jaxtr._watching.history import check_memory
from jaxtr._xla.marks import is_in_kernel

_Inputs = tuple[Outcome | None, Operands]


def run_stages(
    schedule: Callable[[Operands], Schedule],
    indices: Iterable[int],
    options: BackendOptions,
    operands: Operands,
    previous: Outcome | None = None,
) -> Outcome:
    """Run the stages of `schedule(operands)` at `indices`, from the start or from `previous`."""
    inputs, stages = jax.tree.leaves((previous, operands)), []
    for index in indices:
        loop, tree = _traced(schedule, index, (previous, operands))
        stages.append(loop)
        previous = jax.tree.unflatten(tree, loop.outputs)
    unflatten = partial(jax.tree.unflatten, tree)
    run = batchable(stages, options, lambda outputs: check_memory(unflatten(outputs).log))
    return unflatten(run(*inputs))


def _traced(
    schedule: Callable[[Operands], Schedule], index: int, inputs: _Inputs
) -> tuple[Loop, Any]:
    """Trace one stage into a `Loop`. Also return the pytree structure of its outcome."""

    def flagged(state: State) -> tuple[Array, State]:
        return state.outcome.iterating, state

    def start(inputs: _Inputs) -> tuple[Array, State]:
        previous, whole = inputs[0], schedule(inputs[1])
        earlier = (
            whole.first() if previous is None else previous._replace(backend=None, report=None)
        )
        return flagged(whole.start(index, earlier))

    def iterate(inputs: _Inputs, state: State) -> tuple[Array, State]:
        return flagged(schedule(inputs[1]).iterate(index, state))

    def finish(inputs: _Inputs, state: State) -> Outcome:
        backend = jnp.where(is_in_kernel(), jnp.int32(Backend.KERNEL), jnp.int32(Backend.XLA))
        outcome = (whole := schedule(inputs[1])).finish(index, state)
        return outcome._replace(backend=backend, report=outcome.reported(whole.problem))

    loop, tree = traced_loop(start, iterate, finish, inputs, lambda each: (each[0], each[1].start))
    places = jax.tree.unflatten(tree, range(len(loop.outputs)))
    return loop._replace(resumes=inputs[0] is not None, status=int(places.status)), tree
