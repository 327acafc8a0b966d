"""`Solver`: a solve, one step at a time."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtr._api.options import check
from jaxtr._api.plan import Plan
from jaxtr._api.result import Result
from jaxtr._api.solve import in_pytrees, launch, run, run_step
from jaxtr._calls.call import Call, Inputs, Reading
from jaxtr._calls.digests import digest, identity
from jaxtr._calls.options import Options
from jaxtr._calls.reading import read
from jaxtr._calls.sparsity import with_same_structure, with_structure
from jaxtr._driver.schedule import Schedule
from jaxtr._driver.state import Outcome, State
from jaxtr._inputs.leaves import Split, split, strongly_typed
from jaxtr._records.status import Status
from jaxtr._termination.certificate import Certificate
from jaxtr._tracing.parameters import contents
from jaxtr._watching.host import Host
from jaxtr._xla.control import cond, zeros_like
from jaxtr._xla.settings import is_transformed


class _Paused(NamedTuple):
    """A schedule between two iterations. Every stage has a state, so that shapes are fixed."""

    stage: Array
    """The stage under way; the number of stages once the run is over."""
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
    stamp: Array | np.ndarray
    """A digest of the problem, to detect a change. Zero if it has only been used under `jit`."""
    sparsity: Split | None = None
    """The digest of the problem's `Structure`, if any, which a step under `jit` looks up."""

    @property
    def done(self) -> Array:
        """Whether the run is over, so that a further step changes nothing."""
        return self.paused.outcome.status != Status.RUNNING.value


class Solver:
    """`minimize`, one trial step at a time, for a loop of your own.

    Its methods are pure functions that compile once, and work under `jit`, `vmap`, `scan` and
    `while_loop`. Stepping until `state.done` gives the result of `minimize`. To differentiate a
    solution, use `minimize`.

    Outside `jit`, each step reads `fun` and `args` afresh. If they have changed, the run begins
    again from its best point, and keeps its counts.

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
        # `bounds` and `l1` are checked against the start, and so only by `init`.
        others = {name: value for name, value in options.items() if name not in ("bounds", "l1")}
        call, checked = check(fun, 0.0, **others)
        if checked.kernel is True:
            raise ValueError(
                "kernel=True: the kernel holds a whole solve, and cannot be run one step at a "
                "time. Use minimize, or leave this option out."
            )
        if checked.callback is not None or checked.progress:
            # One host for all steps, so that they share a progress line.
            options |= {"callback": Host(checked.callback, checked.progress)}
        self._data = {"data": call.data, "batch_size": call.batch_size}
        self._fun, self._options = fun, options | self._data
        self._for_aux = Options(checked.method, has_aux=True, loss=checked.loss)

    def init(self, x0: Any, *args: Any) -> SolverState:
        """Evaluate the start, and return the state before the first step.

        Args:
            x0: The start, as for `minimize`.
            *args: Further arguments of `fun` and of any constraints.
        """
        reading = with_structure(self._read(x0, args))
        stamp = np.zeros(2, np.uint32) if is_transformed() else _stamp(reading)
        return _state(reading, stamp, *run(_begin, reading, None))

    def step(self, state: SolverState, *args: Any) -> SolverState:
        """Try one step, and return the new state.

        Args:
            state: What `init` or the last `step` returned.
            *args: Further arguments, as for `init`.
        """
        reading, paused = self._read(state.x0.merge(), args), state.paused
        stamp = state.stamp if is_transformed() else _stamp(reading)
        if stamp is not state.stamp and np.any(state.stamp) and np.any(stamp != state.stamp):
            reading = with_structure(self._read(state.result.merge().x, args))
            paused, _ = run(_begin, reading, paused.outcome)
        elif state.sparsity is not None:
            reading = with_same_structure(reading, state.sparsity.merge())
        return _state(reading, stamp, *run_step(_resume, reading, paused))

    def result(self, state: SolverState) -> Result:
        """The result so far. Until the run is over: the best point, and the status `RUNNING`.

        With `data`, its value and gradient are until then those of the sample.
        """
        result = state.result.merge()
        if state.args is None:
            return result
        evaluate = self._aux
        for _ in range(result.status.ndim):
            evaluate = jax.vmap(evaluate)
        aux = evaluate(split(result.x), state.args).merge()
        return replace(result, aux=aux, nfev=result.nfev + 1)

    def _read(self, x0: Any, args: tuple) -> Reading:
        return read(*check(self._fun, x0, args, **self._options))

    def _aux(self, x: Split, args: Split) -> Split:
        reading = read(Call(self._fun, x.merge(), args.merge(), **self._data), self._for_aux)
        return replace(reading.trees["aux"], arrays=launch(_aux, reading, reading.inputs))


def _state(reading: Reading, stamp: Any, paused: _Paused, result: Result) -> SolverState:
    call, result = reading.call, in_pytrees(result, reading.trees)
    kept = split(call.args) if reading.options.has_aux else None
    structure = reading.inputs.structure
    sparsity = None if structure is None else split(structure.digest)
    return SolverState(paused, split(result), split(call.x0), kept, stamp, sparsity)


def _stamp(reading: Reading) -> np.ndarray:
    """64 bits of a digest of the functions, `args`, bounds, scales, `fixed` and `l1`."""
    inputs = reading.inputs
    arrays = jax.tree.leaves((inputs.args, inputs.bounds, inputs.x_scale, inputs.fixed, inputs.l1))
    text = digest((identity(reading), list(map(contents, arrays))))
    return np.frombuffer(bytes.fromhex(text), np.uint32, count=2)


def _aux(_: Options, inputs: Inputs) -> list[Array]:
    return inputs.batches.merged(lambda places: inputs.objective(places, inputs.x0)[1])


def _begin(plan: Plan, earlier: Outcome | None) -> tuple[_Paused, Result]:
    """Start the first stage. The counts and history of an `earlier` run carry over."""
    schedule = plan.schedule(plan.operands)
    first = schedule.first()
    if earlier is not None:
        spent = earlier.work + first.work
        first = first._replace(
            nit=earlier.nit, naccept=earlier.naccept, work=spent, log=earlier.log
        )
    state = schedule.start(0, first)
    outcome = _so_far(state)
    later = (
        zeros_like(jax.eval_shape(partial(schedule.start, stage), outcome))
        for stage in range(1, len(schedule.stages))
    )
    return _finish_ended_stages(plan, schedule, _Paused(jnp.int32(0), (state, *later), outcome))


def _resume(plan: Plan, paused: _Paused) -> tuple[_Paused, Result]:
    """Run one iteration of the stage that is under way."""
    schedule = plan.schedule(plan.operands)
    for stage in range(len(schedule.stages)):
        paused = _only_if(paused.stage == stage, partial(_iterate, schedule, stage), paused)
    return _finish_ended_stages(plan, schedule, paused)


def _finish_ended_stages(plan: Plan, schedule: Schedule, paused: _Paused) -> tuple[_Paused, Result]:
    """Finish each stage that has stopped iterating, and return the state and its result."""
    for stage in range(len(schedule.stages)):
        ended = (paused.stage == stage) & ~paused.states[stage].outcome.iterating
        paused = _only_if(ended, partial(_next_stage, schedule, stage), paused)
    without_aux = replace(plan, options=replace(plan.options, has_aux=False))
    paused = strongly_typed(paused)
    return paused, without_aux.result(paused.outcome)


def _only_if(condition: Array, change: Callable[[_Paused], _Paused], paused: _Paused) -> _Paused:
    return cond(condition, lambda: change(paused), lambda: paused)


def _iterate(schedule: Schedule, stage: int, paused: _Paused) -> _Paused:
    state = schedule.iterate(stage, paused.states[stage])
    return _Paused(paused.stage, _with_state(paused, stage, state), _so_far(state))


def _next_stage(schedule: Schedule, stage: int, paused: _Paused) -> _Paused:
    """Finish a stage, and start the next one unless the run is over."""
    outcome, stages = schedule.finish(stage, paused.states[stage]), len(schedule.stages)
    if stage + 1 == stages:
        return _Paused(paused.stage + 1, paused.states, outcome)
    states = _with_state(paused, stage + 1, schedule.start(stage + 1, outcome))
    return _Paused(jnp.where(outcome.running, paused.stage + 1, stages), states, outcome)


def _with_state(paused: _Paused, stage: int, state: State) -> tuple[State, ...]:
    return (*paused.states[:stage], state, *paused.states[stage + 1 :])


def _so_far(state: State) -> Outcome:
    """The outcome of a stage that has not ended: its best point, with no certificate."""
    best = state.progress.best
    return state.outcome._replace(point=best, certificate=Certificate.blank(best.value))
