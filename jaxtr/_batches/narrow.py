"""A CPU's schedule: a few lanes, each of which takes a new member as soon as its own has ended."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtr._batches.lanes import map_lanes
from jaxtr._batches.members import Batch
from jaxtr._driver.leg import Leg
from jaxtr._driver.state import Outcome, State
from jaxtr._jaxprs.lanewise import Shared
from jaxtr._linalg.control import once, vary, varying_axes, while_loop
from jaxtr._reading.program import Operands
from jaxtr._records.status import Status

T = TypeVar("T")


class _Queue(NamedTuple):
    members: Array
    """Each lane's member: −1 before its first, and the batch's size or more after its last."""
    own: list[Array]
    """The operands that differ between members. These and the states have the lanes last."""
    states: State
    loaded: Array


def run_leg(leg: Leg, batch: Batch, lanes: int) -> Outcome:
    """Run a leg for the whole batch, in so many lanes."""
    lanes = min(lanes, batch.size)
    if lanes == 1:
        # In one lane, a branch costs only the side that is taken.
        return lax.map(lambda index: leg.run(*batch.member(index)), jnp.arange(batch.size))
    nobody = vary(jnp.full(lanes, -1, jnp.int32), varying_axes(batch.sample.operands.start))
    template, _ = map_lanes(batch.member, nobody < 0, nobody + 1, share=True)

    def store(queue: _Queue, outcomes: Outcome, lane: Array) -> Outcome:
        member, own, state = _take((queue.members, queue.own, queue.states), lane)
        outcome = leg.finish(_with_own(template, own, plain=True), state)
        # A lane that held nobody writes to the first row, which its member has yet to fill.
        return _put(outcomes, outcome, jnp.maximum(member, 0), axis=0)

    def load(queue: _Queue, lane: Array) -> _Queue:
        operands, handed = batch.member(jnp.minimum(queue.loaded, batch.size - 1))
        arrival = queue.loaded, _own(template, operands), leg.start(operands, handed)
        members, own, states = _put((queue.members, queue.own, queue.states), arrival, lane, -1)
        return _Queue(members, own, states, queue.loaded + 1)

    def exchange_and_step(carry: tuple[_Queue, Outcome]) -> tuple[_Queue, Outcome]:
        queue, outcomes = carry
        ended = (queue.members < batch.size) & ~queue.states.outcome.running
        # In one loop that both read and wrote the lanes, XLA would copy them all for each.
        outcomes = _for_each(ended, partial(store, queue), outcomes)
        queue, outcomes = once((queue, outcomes))
        queue = _for_each(ended, load, queue)
        operands, present = _with_own(template, queue.own), queue.members < batch.size

        def all_busy(states: State) -> Array:
            # The least is 0 if a member has ended, and 2 if no lane holds one.
            return jnp.min(jnp.where(present, states.outcome.running.astype(jnp.int32), 2)) == 1

        states = while_loop(all_busy, partial(map_lanes, leg.turn, present, operands), queue.states)
        return queue._replace(states=states), outcomes

    states, rows = batch.room(leg, lanes, batch.size)
    over = jnp.full(lanes, Status.STOPPED.value, jnp.int32)
    states = states._replace(outcome=states.outcome._replace(status=over))
    empty = _Queue(nobody, _own(template, template), states, jnp.int32(0)), rows
    # Once the members have run out, each lane counts one more as it falls empty.
    return while_loop(lambda c: c[0].loaded < batch.size + lanes, exchange_and_step, empty)[1]


def _for_each(chosen: Array, action: Callable[[T, Array], T], start: T) -> T:
    """Fold over the indices of the chosen lanes."""
    index = jnp.arange(len(chosen), dtype=jnp.int32)

    def after(lane: Array | int) -> Array:
        return jnp.min(jnp.where(chosen & (index > lane), index, len(chosen)))

    return while_loop(
        lambda carry: carry[1] < len(chosen),
        lambda carry: (action(*carry), after(carry[1])),
        (start, after(-1)),
    )[0]


def _own(template: Operands, operands: Operands) -> list[Array]:
    """The operands that are not `Shared` in the template."""
    pairs = zip(jax.tree.leaves(template), jax.tree.leaves(operands), strict=True)
    return [leaf for kind, leaf in pairs if not isinstance(kind, Shared)]


def _with_own(template: Operands, own: list[Array], plain: bool = False) -> Operands:
    """The inverse of `_own`. With `plain`, what is shared is not marked."""
    rest = iter(own)

    def fill(leaf: Any) -> Any:
        return next(rest) if not isinstance(leaf, Shared) else leaf.array if plain else leaf

    return jax.tree.map(fill, template)


def _take(tree: Any, lane: Array) -> Any:
    def take(leaf: Array) -> Array:
        return lax.dynamic_index_in_dim(
            leaf, lane, leaf.ndim - 1, keepdims=False, allow_negative_indices=False
        )

    return jax.tree.map(take, tree)


def _put(tree: Any, entries: Any, index: Array, axis: int) -> Any:
    # With a scatter in it, XLA would not compile the queue as one function.
    def put(leaf: Array, entry: Array) -> Array:
        return lax.dynamic_update_index_in_dim(
            leaf, entry, index, axis % leaf.ndim, allow_negative_indices=False
        )

    return jax.tree.map(put, tree, entries)
