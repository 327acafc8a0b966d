"""`Solver`: a solve, one step at a time."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxtr._api.options import check
from jaxtr._api.result import Result
from jaxtr._api.solve import Plan, run
from jaxtr._driver.relay import Relay
from jaxtr._driver.state import Outcome, State
from jaxtr._linalg.control import cond, zeros_like
from jaxtr._reading.staging import Split, split, staged
from jaxtr._records.status import Status
from jaxtr._watching.host import Host


class _Paused(NamedTuple):
    """A relay between two turns. Every leg has a state throughout, so that shapes are fixed."""

    leg: Array
    """The leg under way; the number of legs once the run is over."""
    states: tuple[State, ...]
    outcome: Outcome
    """What to report: the best point so far, or the final outcome."""


class SolverState(NamedTuple):
    """A run between two steps: a pytree of arrays whose shapes never change."""

    paused: _Paused
    result: Split
    x0: Split
    args: Split | None
    """Kept only with `has_aux`, so that `aux` costs nothing until it is asked for."""

    @property
    def done(self) -> Array:
        """Whether the run is over, so that a further step changes nothing."""
        return self.paused.outcome.status != Status.RUNNING.value


class Solver:
    """`minimize`, one trial step at a time, for a loop of your own.

    Its methods are pure functions that compile once, and work under `jit`, `vmap`, `scan` and
    `while_loop`. Stepping until `state.done` gives the result of `minimize`. To differentiate a
    solution, use `minimize`.

    Args:
        fun: `fun(x, *args)`, which returns a real scalar.
        **options: Any option of `minimize` but `args`, which go to `init` and `step`.

    Example:
        >>> import jaxtr
        >>> solver = jaxtr.Solver(lambda x, a: (x - a) ** 2)
        >>> state = solver.init(0.0, 3.0)
        >>> while not state.done:
        ...     state = solver.step(state, 3.0)
        >>> float(solver.result(state).x)
        3.0
    """

    def __init__(self, fun: Callable[..., Any], **options: Any) -> None:
        if "args" in options:
            raise TypeError("args go to init(x0, *args) and step(state, *args), not to Solver.")
        # Everything but the bounds can be checked before there is a start.
        unbounded = {name: value for name, value in options.items() if name != "bounds"}
        _, checked = check(fun, 0.0, **unbounded)
        if checked.callback is not None or checked.progress:
            # One host for all steps, so that they share a progress line.
            options |= {"callback": Host(checked.callback, checked.progress)}
        self._fun, self._options = fun, options

    def init(self, x0: Any, *args: Any) -> SolverState:
        """Evaluate the start."""
        return self._advance(_begin, x0, args)

    def step(self, state: SolverState, *args: Any) -> SolverState:
        """Try one step, with the `args` that `init` was given."""
        return self._advance(_resume, state.x0.merge(), args, state.paused)

    def result(self, state: SolverState) -> Result:
        """The result so far. Until the run is over: the best point, and the status `RUNNING`."""
        result = state.result.merge()
        if state.args is None:
            return result
        aux = staged(_aux, self._fun, split(result.x), state.args, result.status.ndim)
        return replace(result, aux=aux.merge(), nfev=result.nfev + 1)

    def _advance(self, action: Callable, x0: Any, args: tuple, *inputs: Any) -> SolverState:
        call, options = check(self._fun, x0, args, **self._options)
        paused, result = run(action, call, options, *inputs)
        kept = split(call.args) if options.has_aux else None
        return SolverState(paused, split(result), split(call.x0), kept)


def _aux(fun: Callable, x: Split, args: Split, batch_axes: int) -> Split:
    if batch_axes:
        return jax.vmap(partial(_aux, fun, batch_axes=batch_axes - 1))(x, args)
    return split(fun(x.merge(), *args.merge())[1])


def _begin(plan: Plan) -> tuple[_Paused, Result]:
    relay = plan.relay(plan.operands)
    state = relay.start(0, relay.first())
    outcome = _so_far(state)
    later = (
        zeros_like(jax.eval_shape(partial(relay.start, leg), outcome))
        for leg in range(1, len(relay.methods))
    )
    return _settle(plan, relay, _Paused(jnp.int32(0), (state, *later), outcome))


def _resume(plan: Plan, paused: _Paused) -> tuple[_Paused, Result]:
    relay = plan.relay(plan.operands)
    for leg in range(len(relay.methods)):
        paused = _only_if(paused.leg == leg, partial(_turn, relay, leg), paused)
    return _settle(plan, relay, paused)


def _settle(plan: Plan, relay: Relay, paused: _Paused) -> tuple[_Paused, Result]:
    """Close each leg that has ended, and report."""
    for leg in range(len(relay.methods)):
        ended = (paused.leg == leg) & ~paused.states[leg].outcome.running
        paused = _only_if(ended, partial(_hand_over, relay, leg), paused)
    without_aux = replace(plan, options=replace(plan.options, has_aux=False))
    # A weak type that a step made strong would have the next step compiled again.
    paused = jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), paused)
    return paused, without_aux.result(paused.outcome)


def _only_if(condition: Array, change: Callable[[_Paused], _Paused], paused: _Paused) -> _Paused:
    return cond(condition, lambda: change(paused), lambda: paused)


def _turn(relay: Relay, leg: int, paused: _Paused) -> _Paused:
    state = relay.turn(leg, paused.states[leg])
    return _Paused(paused.leg, _with_state(paused, leg, state), _so_far(state))


def _hand_over(relay: Relay, leg: int, paused: _Paused) -> _Paused:
    outcome, legs = relay.finish(leg, paused.states[leg]), len(relay.methods)
    if leg + 1 == legs:
        return _Paused(paused.leg + 1, paused.states, outcome)
    states = _with_state(paused, leg + 1, relay.start(leg + 1, outcome))
    return _Paused(jnp.where(outcome.running, paused.leg + 1, legs), states, outcome)


def _with_state(paused: _Paused, leg: int, state: State) -> tuple[State, ...]:
    return (*paused.states[:leg], state, *paused.states[leg + 1 :])


def _so_far(state: State) -> Outcome:
    return state.outcome._replace(point=state.progress.best)
