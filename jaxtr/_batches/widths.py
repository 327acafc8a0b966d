"""How many lanes suit a batch, on each platform."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp

from jaxtr._batches import narrow, wide
from jaxtr._batches.members import Batch
from jaxtr._driver.leg import Leg
from jaxtr._driver.relay import Relay
from jaxtr._driver.state import Outcome
from jaxtr._jaxprs import costs, survey
from jaxtr._jaxprs.lanewise import stays_side_by_side
from jaxtr._linalg.control import cond
from jaxtr._linalg.reductions import LONG

# Fewer lanes than this are unrolled by LLVM instead of being vectorised.
CPU_LANES = 48
# A smaller batch is over before lanes repay the time that they take to compile.
CPU_BATCH = 4 * CPU_LANES
# On an accelerator, the lanes together should hold about this many array entries.
ACCELERATOR_ENTRIES = 2**24
# A leg's end may take a Hessian in every lane. That is rare, so it need only fit in memory.
FINISH_ENTRIES = 2**28


def run_batch(legs: Sequence[Leg], batch: Batch, lanes: int | None) -> Outcome:
    """Solve a batch in so many lanes, or in as many as suit the platform it is lowered for."""

    def run(leg: Leg, batch: Batch) -> Outcome:
        if lanes == 1:
            return narrow.run_leg(leg, batch, 1)
        return jax.lax.platform_dependent(
            cpu=lambda: narrow.run_leg(leg, batch, lanes or _narrow(leg, batch)),
            default=lambda: wide.run_leg(leg, batch, lanes or _wide(leg, batch)),
        )

    def go_on(handed: Outcome, leg: Leg) -> Outcome:
        return cond(jnp.any(handed.running), lambda: run(leg, batch.after(handed)), lambda: handed)

    return functools.reduce(go_on, legs[1:], run(legs[0], batch))


def _wide(leg: Leg, batch: Batch) -> int:
    turn, finish = (costs.entries(_traced(each, leg, batch)) for each in (leg.turn, leg.finish))
    return max(int(min(ACCELERATOR_ENTRIES / turn, FINISH_ENTRIES / finish)), 8)


def _narrow(leg: Leg, batch: Batch) -> int:
    # Later legs serve too few members to fill any lanes.
    filled = leg.index == 0 and batch.size >= CPU_BATCH
    return CPU_LANES if filled and _vectorises(leg, batch) else 1


def _traced(function: Any, leg: Leg, batch: Batch) -> Any:
    """The jaxpr of one member's `turn` or `finish`."""
    operands, handed = batch.sample
    return function.trace(operands, leg.start(operands, handed)).jaxpr.jaxpr


def _unmended(relay: Callable[[Any], Relay], operands: Any) -> Relay:
    whole = relay(operands)
    return replace(whole, problem=replace(whole.problem, fragile=False))


def _vectorises(leg: Leg, batch: Batch) -> bool:
    """Whether a step is plain arithmetic on tiny arrays.

    XLA hands a `LONG` one to a library, and then no longer compiles the loop as one function.
    """
    relay = leg.relay(batch.sample.operands)
    problem = relay.problem
    if relay.observe is not None or problem.size * CPU_LANES >= LONG:
        return False
    # The loop that mends a derivative seldom runs, so it has no say.
    usual = Leg(functools.partial(_unmended, leg.relay), leg.index) if problem.fragile else leg
    step = _traced(usual.turn, leg, batch)
    if survey.largest_array(step) * CPU_LANES >= LONG:
        return False
    # Every lane waits for the longest inner loop. Only in a constrained step, which is long, is
    # that a small part of the whole.
    if problem.eq is not None or problem.ineq is not None:
        return not survey.calls_python(step)
    return not survey.has_loop(step) and stays_side_by_side(step)
