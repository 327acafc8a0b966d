"""A queue of lanes: a few members step together, and one that ends gives its lane to the next."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxtr._driver.relay import Relay
from jaxtr._driver.state import Outcome, State
from jaxtr._linalg.control import select, vary, varying_axes, while_loop, zeros_like
from jaxtr._wrappers.program import Operands


class Batch(NamedTuple):
    """Many solves, with a way to fetch the operands of one."""

    size: int
    member: Callable[[Array], Operands]
    relay: Callable[[Operands], Relay]


class _Queue(NamedTuple):
    members: Array
    """Which member each lane holds; the batch's size or more where it holds none."""
    states: State
    loaded: Array
    outcomes: Outcome


def one_at_a_time(batch: Batch) -> Outcome:
    """The queue of one lane, where a branch costs only the side that is taken."""
    return jax.lax.map(lambda index: batch.relay(batch.member(index)).run(), jnp.arange(batch.size))


def in_lanes(batch: Batch, lanes: int) -> Outcome:
    """Run each leg of the relay for the whole batch, `lanes` members at a time."""
    indices = jnp.arange(batch.size, dtype=jnp.int32)
    legs = []

    def first(index: Array) -> Outcome:
        relay = batch.relay(batch.member(index))
        legs[:] = range(len(relay.methods))
        return relay.first()

    lanes = min(lanes, batch.size)
    outcomes = jax.lax.map(first, indices, batch_size=lanes)
    for leg in legs:
        outcomes = _run_leg(batch, leg, outcomes, lanes)
    return outcomes


def _run_leg(batch: Batch, leg: int, outcomes: Outcome, lanes: int) -> Outcome:
    def on_lanes(action: Callable, members: Array, *values: Any) -> Any:
        def one(index: Array, *values: Any) -> Any:
            return action(batch.relay(batch.member(index)), leg, *values)

        return jax.vmap(one)(jnp.minimum(members, batch.size - 1), *values)

    def load(members: Array, outcomes: Outcome) -> State:
        handed = jax.tree.map(lambda leaf: leaf.at[members].get(mode="clip"), outcomes)
        return on_lanes(Relay.start, members, handed)

    def busy(members: Array, states: State) -> Array:
        return states.outcome.running & (members < batch.size)

    def exchange_and_step(queue: _Queue) -> _Queue:
        idle = ~busy(queue.members, queue.states)
        leaving = jnp.where(idle, queue.members, batch.size)
        outcomes = jax.tree.map(
            lambda every, ended: every.at[leaving].set(ended, mode="drop"),
            queue.outcomes,
            on_lanes(Relay.finish, queue.members, queue.states),
        )
        arrivals = jnp.cumsum(idle, dtype=jnp.int32)
        members = jnp.where(idle, queue.loaded + arrivals - 1, queue.members)
        loaded = queue.loaded + arrivals[-1]
        states = jax.vmap(select)(idle, load(members, outcomes), queue.states)

        def step(states: State) -> State:
            stepped = on_lanes(Relay.turn, members, states)
            return jax.vmap(select)(busy(members, states), stepped, states)

        # An exchange costs about as much as a step, so wait until it fills a quarter of the lanes.
        enough = jnp.where(loaded < batch.size, 3 * lanes // 4, 0)
        states = while_loop(lambda states: jnp.sum(busy(members, states)) > enough, step, states)
        return _Queue(members, states, loaded, outcomes)

    nobody = vary(jnp.full(lanes, batch.size, jnp.int32), varying_axes(outcomes))
    empty = zeros_like(jax.eval_shape(load, nobody, outcomes))
    return while_loop(
        lambda queue: (queue.loaded < batch.size) | jnp.any(queue.members < batch.size),
        exchange_and_step,
        _Queue(nobody, empty, jnp.int32(0), outcomes),
    ).outcomes
