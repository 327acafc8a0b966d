"""A batch on an accelerator: thousands of lanes, of which the idle are refilled all together."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtr._backends.loop import Batch, Loop
from jaxtr._backends.xla import lanewise
from jaxtr._backends.xla.lanewise import Lanes, LaneValue, map_lanes
from jaxtr._tracing import survey
from jaxtr._xla.control import select, vary, varying_axes, while_loop
from jaxtr._xla.marks import ITERATIONS

# Refilling costs more than an iteration, so it waits until only this share of the lanes is busy.
STILL_BUSY = 3 / 8


class _Queue(NamedTuple):
    """The carry of the outer loop, each iteration of which refills the idle lanes."""

    members: Array
    """Which member each lane holds; the batch's size or more where it holds none."""
    state: list[Array]
    """The loop's state, with the lanes on the last axis."""
    loaded: Array
    """How many members have been given a lane so far."""
    outputs: list[Array]
    """The outputs so far, with a row for each member and a spare one."""


def run(loop: Loop, batch: Batch, lanes: int) -> list[Array]:
    """Run a batch in so many lanes. The outputs have a row for each member."""
    members = jnp.arange(batch.size, dtype=jnp.int32)
    if lanes >= batch.size:
        return _at_once(loop, batch, members)
    if loop.iterate is not None:
        return _in_queue(loop, batch, lanes)
    pieces = jnp.pad(members, (0, -batch.size % lanes)).reshape(-1, lanes)
    outputs = lax.map(partial(_at_once, loop, batch), pieces)
    return [each.reshape(pieces.size, *each.shape[2:])[: batch.size] for each in outputs]


def _call(jaxpr: object, active: Array, *inputs: LaneValue) -> list[Array]:
    lanes = Lanes(active)
    return lanewise.widen(lanewise.call(jaxpr, inputs, lanes), lanes)


def _load(loop: Loop, batch: Batch, members: Array, wanted: Array) -> tuple[list[LaneValue], list]:
    """The inputs and the first state of these members. Only the `wanted` lanes are active."""
    inputs = map_lanes(batch.member, wanted, members, share=True)
    return inputs, _call(loop.start, wanted, *inputs)


def _advance(loop: Loop, inputs: list, state: list, present: Array, left: Array | int) -> list:
    """Iterate until no more than `left` lanes are running. `present` says which hold a member."""
    # A lane that has ended need keep only its flag, and what `finish` reads.
    kept = {
        0,
        *(place - len(inputs) for places in survey.reaching(loop.finish) for place in places),
    }

    def step(old: list[Array]) -> list[Array]:
        busy = old[0] & present
        new = _call(loop.iterate, busy, *inputs, *old)
        return [select(busy, each, old[k]) if k in kept else each for k, each in enumerate(new)]

    with jax.named_scope(ITERATIONS):
        return while_loop(lambda state: jnp.sum(state[0] & present) > left, step, state)


def _finished(loop: Loop, inputs: list, state: list[Array], ended: Array) -> list[Array]:
    """The outputs of each lane, with the lanes on the first axis. Only the `ended` are valid."""
    outputs = state if loop.iterate is None else _call(loop.finish, ended, *inputs, *state)
    if (earlier := loop.resumption(inputs)) is not None:
        outputs = select(earlier.wanted, outputs, list(earlier.outputs))
    return [jnp.moveaxis(each, -1, 0) for each in outputs]


def _at_once(loop: Loop, batch: Batch, members: Array) -> list[Array]:
    """Run members that all fit in the lanes, and so need no queue."""
    everyone = jnp.ones(len(members), bool)
    inputs, state = _load(loop, batch, members, everyone)
    if loop.iterate is not None:
        state = _advance(loop, inputs, state, everyone, 0)
    return _finished(loop, inputs, state, everyone)


def _in_queue(loop: Loop, batch: Batch, lanes: int) -> list[Array]:
    """Run more members than there are lanes, refilling the lanes whose members have ended."""

    def refill_and_advance(queue: _Queue) -> _Queue:
        idle = ~queue.state[0] | (queue.members >= batch.size)
        arrivals = jnp.cumsum(idle, dtype=jnp.int32)
        members = jnp.where(idle, queue.loaded + arrivals - 1, queue.members)
        loaded, present = queue.loaded + arrivals[-1], members < batch.size
        inputs, fresh = _load(loop, batch, jnp.minimum(members, batch.size - 1), idle & present)
        left = jnp.where(loaded < batch.size, int(STILL_BUSY * lanes), 0)
        state = _advance(loop, inputs, select(idle, fresh, queue.state), present, left)
        ended = present & ~state[0]
        rows = jnp.where(ended, members, batch.size)
        pairs = zip(queue.outputs, _finished(loop, inputs, state, ended), strict=True)
        return _Queue(members, state, loaded, [every.at[rows].set(new) for every, new in pairs])

    nobody = vary(jnp.full(lanes, batch.size, jnp.int32), varying_axes(batch.inputs))
    state = [jnp.zeros((*each.shape, lanes), each.dtype) for each in loop.start.out_avals]
    # The spare last row takes the writes of the lanes that have nothing to report.
    rows = [jnp.zeros((batch.size + 1, *each.shape), each.dtype) for each in loop.outputs]
    empty = _Queue(nobody, state, jnp.int32(0), rows)
    rows = while_loop(lambda queue: queue.loaded < batch.size, refill_and_advance, empty).outputs
    return [each[:-1] for each in rows]
