"""A leg of a relay as functions of its operands, so that one trace of it serves every schedule."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax

from jaxtr._driver.relay import Relay
from jaxtr._driver.state import Outcome, State
from jaxtr._linalg.control import cond, vary, varying_axes, while_loop


class Leg:
    """One leg of `relay(operands)`. It holds no array, so it may outlive the trace."""

    def __init__(self, relay: Callable[[Any], Relay], index: int) -> None:
        def start(operands: Any, handed: Outcome | None) -> State:
            state = relay(operands).start(index, handed or relay(operands).first())
            # Inside `shard_map` a turn may be traced on this state, and not only as a loop's body.
            return vary(state, varying_axes(state))

        def turn(operands: Any, state: State) -> State:
            return relay(operands).turn(index, state)

        def finish(operands: Any, state: State) -> Outcome:
            return relay(operands).finish(index, state)

        self.relay, self.index = relay, index
        self.start, self.turn, self.finish = jax.jit(start), jax.jit(turn), jax.jit(finish)

    def run(self, operands: Any, handed: Outcome | None) -> Outcome:
        """Run to the end, from the start or from the outcome of the leg before."""

        def run() -> Outcome:
            turn, state = partial(self.turn, operands), self.start(operands, handed)
            return self.finish(operands, while_loop(lambda s: s.outcome.running, turn, state))

        return run() if handed is None else cond(handed.running, run, lambda: handed)
