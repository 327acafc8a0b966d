"""An accelerator's schedule: thousands of lanes, which change their members all together."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxtr._batches import lanes as side_by_side
from jaxtr._batches.members import Batch
from jaxtr._driver.leg import Leg
from jaxtr._driver.state import Outcome, State
from jaxtr._linalg.control import select, vary, varying_axes, while_loop
from jaxtr._reading.program import Operands

# An exchange costs more than a step, so it waits until only this share of the lanes is busy.
STILL_BUSY = 3 / 8

map_lanes = partial(side_by_side.map_lanes, wide=True)


class _Queue(NamedTuple):
    members: Array
    """Which member each lane holds; the batch's size or more where it holds none."""
    states: State
    """With the lanes on the last axis."""
    loaded: Array
    outcomes: Outcome


def run_leg(leg: Leg, batch: Batch, lanes: int) -> Outcome:
    """Run a leg for the whole batch, in so many lanes."""
    return _at_once(leg, batch) if lanes >= batch.size else _in_queue(leg, batch, lanes)


def _load(leg: Leg, batch: Batch, members: Array, wanted: Array) -> tuple[Operands, State]:
    operands, handed = map_lanes(batch.member, wanted, members, share=True)
    return operands, map_lanes(leg.start, wanted, operands, handed)


def _advance(
    leg: Leg, operands: Operands, states: State, present: Array, left: Array | int
) -> State:
    """Step the lanes until no more than `left` of them are busy."""

    def busy(states: State) -> Array:
        return states.outcome.running & present

    def step(old: State) -> State:
        new = map_lanes(leg.turn, busy(old), operands, old)
        # A lane that has ended need keep only what `finish` reads.
        best = select(busy(old), new.progress.best, old.progress.best)
        outcome = select(busy(old), new.outcome, old.outcome)
        return new._replace(outcome=outcome, progress=new.progress._replace(best=best))

    return while_loop(lambda states: jnp.sum(busy(states)) > left, step, states)


def _at_once(leg: Leg, batch: Batch) -> Outcome:
    """A batch that fits in the lanes needs no queue."""
    everyone = jnp.ones(batch.size, bool)
    operands, states = _load(leg, batch, jnp.arange(batch.size, dtype=jnp.int32), everyone)
    states = _advance(leg, operands, states, everyone, 0)
    finished = map_lanes(leg.finish, everyone, operands, states)
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), finished)


def _in_queue(leg: Leg, batch: Batch, lanes: int) -> Outcome:
    def exchange_and_step(queue: _Queue) -> _Queue:
        idle = ~queue.states.outcome.running | (queue.members >= batch.size)
        arrivals = jnp.cumsum(idle, dtype=jnp.int32)
        members = jnp.where(idle, queue.loaded + arrivals - 1, queue.members)
        loaded, present = queue.loaded + arrivals[-1], members < batch.size
        operands, fresh = _load(leg, batch, jnp.minimum(members, batch.size - 1), idle & present)
        left = jnp.where(loaded < batch.size, int(STILL_BUSY * lanes), 0)
        states = _advance(leg, operands, select(idle, fresh, queue.states), present, left)
        ended = present & ~states.outcome.running
        finished = map_lanes(leg.finish, ended, operands, states)
        rows = jnp.where(ended, members, batch.size)
        outcomes = jax.tree.map(
            lambda every, new: every.at[rows].set(jnp.moveaxis(new, -1, 0)),
            queue.outcomes,
            finished,
        )
        return _Queue(members, states, loaded, outcomes)

    nobody = vary(jnp.full(lanes, batch.size, jnp.int32), varying_axes(batch.sample.operands.start))
    # The spare last row takes the writes of the lanes that have nothing to report.
    states, rows = batch.room(leg, lanes, batch.size + 1)
    empty = _Queue(nobody, states, jnp.int32(0), rows)
    rows = while_loop(lambda queue: queue.loaded < batch.size, exchange_and_step, empty).outcomes
    return jax.tree.map(lambda leaf: leaf[:-1], rows)
