"""`history`, `callback` and `progress`, as the driver's observer."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxtr._backends import interrupt
from jaxtr._calls.options import Options
from jaxtr._calls.program import Operands
from jaxtr._driver.schedule import Schedule
from jaxtr._driver.stage import default_steps
from jaxtr._driver.state import Outcome
from jaxtr._inputs.interleaving import Interleaving
from jaxtr._inputs.layout import Layout
from jaxtr._inputs.leaves import Split, Static
from jaxtr._problem.problem import Problem
from jaxtr._records.findings import Reason
from jaxtr._records.iteration import Trial
from jaxtr._watching.history import describe, empty_history, record
from jaxtr._watching.host import Host, Port, StepMessage
from jaxtr._watching.packet import Packet
from jaxtr._xla.device import NO_HOST, has_host
from jaxtr._xla.settings import is_transformed

# Reusing a port lets a new callback reuse the compiled program. The ports are kept by whether they
# send `x`, which a callback needs and a progress line does not.
_idle_ports: dict[bool, list[Port]] = {False: [], True: []}


def with_host(solve: Callable[[Options], Any], options: Options, tree: Split) -> Any:
    """`solve(options)`, with a `Port` in place of `callback` and `progress`. `tree` is `x0`'s."""
    if options.callback is None and not options.progress:
        return solve(options)
    if not has_host():
        raise ValueError(f"{'progress' if options.callback is None else 'callback'}: {NO_HOST}.")
    interrupt.listen()
    transformed, host = is_transformed(), options.callback
    if not isinstance(host, Host):
        host = Host(options.callback, options.progress, whole_run=not transformed)
    sends_x, listener = host.callback is not None, partial(host, tree=tree)

    def solve_through(port: Port) -> Any:
        # One lane, so that a batch is seen member by member, and no idle lane is reported.
        return solve(replace(options, callback=port, progress=False, lanes=1))

    if transformed:
        # The program may run at any later time, so it keeps its listener.
        name = Static(options.callback), options.progress, tree.rest, tree.structure
        return solve_through(Port(sends_x, name, listener))
    idle = _idle_ports[sends_x]
    port = idle.pop() if idle else Port(sends_x, object())
    port.listener = listener
    try:
        with host.deferring_errors():
            return jax.block_until_ready(solve_through(port))
    finally:
        if host.whole_run:
            host.close_bar()
        port.listener = None
        idle.append(port)


def with_template(operands: Operands, layout: Layout, options: Options) -> Operands:
    """Add the arrays of `x0` to the operands: a callback also sees those that are not optimised."""
    if options.callback is None:
        return operands
    template = {"callback": layout.template}
    return operands._replace(captured=operands.captured | template)


def watched(
    schedule: Schedule, operands: Operands, interleaving: Interleaving | None, options: Options
) -> Schedule:
    """The schedule, with the observer that the options ask for."""
    port = options.callback
    if port is None and not options.history:
        return schedule

    def ask(port: Port, problem: Problem, outcome: Outcome, trial: Trial, is_step: Array) -> Array:
        point, x = problem.in_caller_units(outcome.point), None
        if port.sends_x:
            x = Layout(operands.captured["callback"], interleaving).unflatten(point.x)
        row = describe(problem, trial, point)
        rows = outcome.rows(problem.data and problem.data.batching)
        message = StepMessage(
            outcome.nit, is_step, outcome.iterating, row, point.violation, x, rows
        )
        # Derivative and batching rules allow no effects, so the callback is declared pure. The loop
        # depends on its answer, which keeps XLA from dropping or reordering the calls.
        answer = jax.ShapeDtypeStruct((), bool)
        return jax.pure_callback(port, answer, Packet.of(message), vmap_method="sequential")

    def observe(
        problem: Problem, outcome: Outcome, trial: Trial, is_step: Array, region: Any
    ) -> Outcome:
        if options.history:
            row = jnp.where(is_step, outcome.nit - 1, -1)
            log = record(outcome.log, row, problem, trial, outcome.point, region)
            outcome = outcome._replace(log=log)
        if not isinstance(port, Port):
            return outcome
        stop = ask(port, problem, outcome, trial, is_step)
        stop &= outcome.reason != Reason.TOLERANCE.value
        return outcome._replace(reason=jnp.where(stop, Reason.CALLBACK.value, outcome.reason))

    if not options.history:
        return replace(schedule, observe=observe)
    default = default_steps(schedule.stages)
    rows = default if options.max_steps is None else max(options.max_steps, 1)
    return replace(schedule, observe=observe, log=empty_history(schedule.problem, rows))
