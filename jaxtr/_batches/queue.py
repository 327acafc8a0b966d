"""A queue of lanes: a few members step together, and one that ends gives its lane to the next."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtr._batches.lanes import map_lanes
from jaxtr._driver.relay import Relay
from jaxtr._driver.state import Outcome, State
from jaxtr._linalg.control import cond, select, vary, varying_axes, while_loop, zeros_like
from jaxtr._reading.program import Operands


class Batch(NamedTuple):
    """Many solves, with a way to fetch the operands of one."""

    size: int
    member: Callable[[Array], Operands]
    relay: Callable[[Operands], Relay]


class _Queue(NamedTuple):
    members: Array
    """Which member each lane holds; the batch's size or more where it holds none."""
    states: State
    """With the lanes on the last axis."""
    loaded: Array
    outcomes: Outcome


def run_legs(batch: Batch, widths: Sequence[int]) -> Outcome:
    """Run each leg of the relay for the whole batch, in its own number of lanes."""

    def run(leg: int, handed: Outcome | None) -> Outcome:
        lanes = min(widths[leg], batch.size)
        return _in_lanes(batch, leg, handed, lanes) if lanes > 1 else _in_turn(batch, leg, handed)

    def run_if_needed(leg: int, handed: Outcome) -> Outcome:
        return cond(jnp.any(handed.running), lambda: run(leg, handed), lambda: handed)

    outcomes = run(0, None)
    for leg in range(1, len(widths)):
        outcomes = run_if_needed(leg, outcomes)
    return outcomes


def _in_turn(batch: Batch, leg: int, handed: Outcome | None) -> Outcome:
    """The queue of one lane, where a branch costs only the side that is taken."""

    def run(pair: tuple[Array, Outcome | None]) -> Outcome:
        relay = batch.relay(batch.member(pair[0]))
        return relay.run_leg(leg, pair[1] or relay.first())

    return lax.map(run, (jnp.arange(batch.size), handed))


def _in_lanes(batch: Batch, leg: int, handed: Outcome | None, lanes: int) -> Outcome:
    def on_lanes(action: Callable, active: Array, operands: Operands, value: Any) -> Any:
        return map_lanes(lambda o, v: action(batch.relay(o), leg, v), active, operands, value)

    def start(relay: Relay, leg: int, index: Array) -> State:
        outcome = jax.tree.map(lambda leaf: leaf[index], handed)
        return relay.start(leg, outcome or relay.first())

    def load(members: Array, wanted: Array) -> tuple[Operands, State]:
        members = jnp.minimum(members, batch.size - 1)
        operands = map_lanes(batch.member, wanted, members, share=True)
        return operands, on_lanes(start, wanted, operands, members)

    def exchange_and_step(queue: _Queue) -> _Queue:
        idle = ~queue.states.outcome.running | (queue.members >= batch.size)
        arrivals = jnp.cumsum(idle, dtype=jnp.int32)
        members = jnp.where(idle, queue.loaded + arrivals - 1, queue.members)
        loaded, present = queue.loaded + arrivals[-1], members < batch.size
        operands, fresh = load(members, idle & present)

        def busy(states: State) -> Array:
            return states.outcome.running & present

        def step(old: State) -> State:
            new = on_lanes(Relay.turn, busy(old), operands, old)
            # A lane that has ended need keep only what `finish` reads.
            best = select(busy(old), new.progress.best, old.progress.best)
            outcome = select(busy(old), new.outcome, old.outcome)
            return new._replace(outcome=outcome, progress=new.progress._replace(best=best))

        # An exchange costs more than a step, so it waits until most lanes are idle.
        enough = jnp.where(loaded < batch.size, 3 * lanes // 8, 0)
        states = select(idle, fresh, queue.states)
        states = while_loop(lambda states: jnp.sum(busy(states)) > enough, step, states)
        ended = present & ~busy(states)
        finished = on_lanes(Relay.finish, ended, operands, states)
        outcomes = _write(queue.outcomes, jnp.where(ended, members, batch.size), finished)
        return _Queue(members, states, loaded, outcomes)

    nobody = jnp.full(lanes, batch.size, jnp.int32)
    nobody = vary(nobody, varying_axes(batch.member(jnp.int32(0)).start))
    states = zeros_like(jax.eval_shape(lambda: load(nobody, nobody > 0)[1]))
    blank = states.outcome._replace(point=states.progress.best)
    # The spare last row takes the writes of the lanes that have nothing to report.
    rows = jax.tree.map(lambda x: jnp.zeros((batch.size + 1, *x.shape[:-1]), x.dtype), blank)
    empty = _Queue(nobody, states, jnp.int32(0), rows)
    rows = while_loop(lambda queue: queue.loaded < batch.size, exchange_and_step, empty).outcomes
    return jax.tree.map(lambda leaf: leaf[:-1], rows)


def _write(outcomes: Outcome, rows: Array, finished: Outcome) -> Outcome:
    def scatter() -> Outcome:
        return jax.tree.map(
            lambda every, new: every.at[rows].set(jnp.moveaxis(new, -1, 0)), outcomes, finished
        )

    def write_lane(lane: Array, outcomes: Outcome) -> Outcome:
        def write(every: Array, new: Array) -> Array:
            row = lax.dynamic_index_in_dim(new, lane, new.ndim - 1, keepdims=False)
            return lax.dynamic_update_index_in_dim(every, row, rows[lane], 0)

        return jax.tree.map(write, outcomes, finished)

    # On a CPU, XLA compiles the queue as one function only if there is no scatter in it, and it
    # vectorises the steps only then.
    return lax.platform_dependent(
        cpu=lambda: lax.fori_loop(0, len(rows), write_lane, outcomes), default=scatter
    )
