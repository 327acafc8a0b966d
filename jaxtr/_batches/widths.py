"""How many lanes suit a batch, on each platform."""

import jax
import jax.numpy as jnp

from jaxtr._batches.queue import Batch, run_legs
from jaxtr._driver.relay import Relay
from jaxtr._driver.state import Outcome
from jaxtr._jaxprs import survey
from jaxtr._jaxprs.lanewise import stays_side_by_side

# Fewer lanes than this are unrolled by LLVM instead of being vectorised.
CPU_LANES = 48
# XLA hands larger arrays to a library, and then no longer compiles the loop as one function.
CPU_ENTRIES = 4096
# A smaller batch is over before lanes repay the time that they take to compile.
CPU_BATCH = 4 * CPU_LANES
# On an accelerator, the lanes together should hold about this many array entries.
ACCELERATOR_ENTRIES = 2**24


def run_batch(batch: Batch, lanes: int | None) -> Outcome:
    """Solve a batch in so many lanes, or in as many as suit the platform it is lowered for."""
    relay = batch.relay(batch.member(jnp.int32(0)))
    legs = len(relay.methods)
    if lanes is not None:
        return run_legs(batch, [lanes] * legs)
    problem = relay.problem
    entries = (problem.cost + problem.size) * min(problem.size, 200)
    wide = max(int(ACCELERATOR_ENTRIES / entries), 8)
    # On a CPU, later legs serve too few members to fill any lanes.
    narrow = CPU_LANES if batch.size >= CPU_BATCH and _vectorises(relay) else 1
    return jax.lax.platform_dependent(
        cpu=lambda: run_legs(batch, [narrow] + [1] * (legs - 1)),
        default=lambda: run_legs(batch, [wide] * legs),
    )


def _vectorises(relay: Relay) -> bool:
    """Whether a step is plain arithmetic on tiny arrays."""
    problem = relay.problem
    if relay.observe is not None or problem.size * CPU_LANES >= CPU_ENTRIES:
        return False
    step = jax.make_jaxpr(lambda: relay.turn(0, relay.start(0, relay.first())))().jaxpr
    if survey.largest_array(step) * CPU_LANES >= CPU_ENTRIES:
        return False
    # Every lane waits for the longest inner loop. Only in a constrained step, which is long, is
    # that a small part of the whole.
    if problem.eq is not None or problem.ineq is not None:
        return not survey.calls_python(step)
    return not survey.has_loop(step) and stays_side_by_side(step)
