"""A walk as a loop that a back end can run: hop after hop, up to a count of evaluations.

Each iteration is one step of the driver. A move comes before it if a hop is beginning, and the
acceptance test after it if the hop has ended. So the walkers of a batch are each at their own place
in a hop, and none waits for another.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxtr._api.plan import Plan
from jaxtr._backends.batching import batchable, traced_loop
from jaxtr._backends.choice import BackendOptions
from jaxtr._calls.program import Operands
from jaxtr._driver.loop import Driver
from jaxtr._hopping.hop import Hop, Hopper
from jaxtr._hopping.walker import Walker
from jaxtr._tracing.closures import trace
from jaxtr._tracing.functions import Function
from jaxtr._xla.control import cond, zeros_like
from jaxtr.methods._auto import for_hops


class _LoopInputs(NamedTuple):
    operands: Operands
    walker: Walker
    hops: Array
    target: Array | None
    until: Array
    captured: list[Array]
    """The arrays that `propose` closes over."""


class _LoopState(NamedTuple):
    walker: Walker
    hop: Hop


def walk_until(
    plan: Plan,
    walker: Walker,
    until: Array,
    hops: Array,
    target: Array | None,
    propose: Function | None,
) -> Walker:
    """The walker after the hop that passes `until` evaluations, or at the end of its walk."""
    program, layout, move, captured = plan.program, plan.layout, None, list[Array]()
    stage = for_hops(plan.options.method, program.problem(plan.operands))
    if propose is not None:
        move, captured = trace(
            lambda key, x: layout.flatten(propose(layout.unflatten(x), key)),
            walker.key,
            plan.operands.start,
        )

    def hopper(inputs: _LoopInputs, walker: Walker) -> Hopper:
        # What never changes is read from the inputs, and so is not carried.
        walker = walker._replace(key=inputs.walker.key, region=inputs.walker.region)
        operands = inputs.operands.in_units(inputs.walker.units)
        problem, unit = replace(program.problem(operands), warm_start=None), operands.units.x
        limit = jnp.int32(stage.steps) if operands.max_steps is None else operands.max_steps
        own = None if move is None else lambda key, x: move(inputs.captured, key, x * unit) / unit
        return Hopper(Driver(stage, problem, limit), walker, inputs.target, own)

    def flagged(inputs: _LoopInputs, walker: Walker, hop: Hop) -> tuple[Array, _LoopState]:
        """Whether the loop goes on, and its state without the fields that never change."""
        walker = walker._replace(key=None, region=None, units=None)  # type: ignore[arg-type]
        return walker.going & (walker.work[0] < inputs.until), _LoopState(walker, hop)

    def start(inputs: _LoopInputs) -> tuple[Array, _LoopState]:
        blank = zeros_like(jax.eval_shape(hopper(inputs, inputs.walker).begin, None))
        return flagged(inputs, inputs.walker, blank._replace(is_over=jnp.array(True)))

    def iterate(inputs: _LoopInputs, state: _LoopState) -> tuple[Array, _LoopState]:
        own, hop = hopper(inputs, state.walker), state.hop
        hop = cond(hop.is_over, lambda: own.begin(hop), lambda: hop)
        hop = cond(hop.is_over, lambda: hop, lambda: own.step(hop))

        def ended() -> Walker:
            return own.walker.after(own.driver.problem, own.result(hop), inputs.hops)

        return flagged(inputs, cond(hop.is_over & ~hop.softening, ended, lambda: own.walker), hop)

    inputs = _LoopInputs(plan.operands, walker, hops, target, until, captured)
    loop, tree = traced_loop(
        start, iterate, lambda _, state: state.walker, inputs, lambda each: each.operands.start
    )
    outputs = batchable([loop], BackendOptions.of(plan.options))(*jax.tree.leaves(inputs))
    return jax.tree.unflatten(tree, outputs)._replace(
        key=walker.key, region=walker.region, units=walker.units
    )
