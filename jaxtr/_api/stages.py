"""The stages of a schedule, as loops that a back end can run."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxtr._backends.batching import flattened, scheduled
from jaxtr._backends.choice import Wishes
from jaxtr._backends.loop import Loop
from jaxtr._calls.program import Operands
from jaxtr._driver.schedule import Schedule
from jaxtr._driver.state import Outcome, State
from jaxtr._records.backend import Backend
from jaxtr._watching.history import check_memory
from jaxtr._xla.control import vary, varying_axes
from jaxtr._xla.marks import is_in_kernel

_Inputs = tuple[Outcome | None, Operands]


def run_stages(
    schedule: Callable[[Operands], Schedule],
    indices: Iterable[int],
    wishes: Wishes,
    operands: Operands,
    handed: Outcome | None = None,
) -> Outcome:
    """Run stages of `schedule(operands)`: several from the start, or one from an outcome."""
    inputs, stages = jax.tree.leaves((handed, operands)), []
    for index in indices:
        loop, tree = _traced(schedule, index, (handed, operands))
        stages.append(loop)
        handed = jax.tree.unflatten(tree, loop.outputs)
    unflatten = partial(jax.tree.unflatten, tree)
    run = scheduled(stages, wishes, lambda outputs: check_memory(unflatten(outputs).log))
    return unflatten(run(*inputs))


def _traced(
    schedule: Callable[[Operands], Schedule], index: int, inputs: _Inputs
) -> tuple[Loop, Any]:
    """One stage, and the structure of its outcome."""

    def typed(inputs: _Inputs, tree: Any) -> Any:
        return vary(tree, varying_axes((inputs[0], inputs[1].start)))

    def flagged(inputs: _Inputs, state: State) -> tuple[Array, State]:
        # Every iteration must be given the types that it was traced for.
        state = jax.tree.map(_strong, state)
        return typed(inputs, (state.outcome.iterating, state))

    def start(inputs: _Inputs) -> tuple[Array, State]:
        handed, whole = inputs[0], schedule(inputs[1])
        earlier = whole.first() if handed is None else handed._replace(backend=None, report=None)
        return flagged(inputs, whole.start(index, earlier))

    def iterate(inputs: _Inputs, _: Array, state: State) -> tuple[Array, State]:
        return flagged(inputs, schedule(inputs[1]).iterate(index, state))

    def finish(inputs: _Inputs, _: Array, state: State) -> Outcome:
        backend = jnp.where(is_in_kernel(), jnp.int32(Backend.KERNEL), jnp.int32(Backend.XLA))
        outcome = (whole := schedule(inputs[1])).finish(index, state)
        report = outcome.reported(whole.problem)
        return typed(inputs, outcome._replace(backend=backend, report=report))

    first, shapes = flattened(start, (inputs,))
    # Unlike the shapes, these types say which mesh an array is on.
    state = jax.tree.unflatten(jax.tree.structure(shapes), first.out_avals)
    step, _ = flattened(iterate, (inputs, *state))
    last, outcome = flattened(finish, (inputs, *state))
    tree = jax.tree.structure(outcome)
    places = jax.tree.unflatten(tree, range(len(last.out_avals)))
    return Loop(first, step, last, resumes=inputs[0] is not None, status=int(places.status)), tree


def _strong(leaf: Array) -> Array:
    return jnp.asarray(leaf, jnp.result_type(leaf)) if jax.typeof(leaf).weak_type else leaf
