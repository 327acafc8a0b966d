"""`history`, `callback` and `progress`, as the driver's observer."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxtr._driver.relay import Relay
from jaxtr._driver.state import Outcome
from jaxtr._reading.layout import Layout
from jaxtr._reading.options import Options
from jaxtr._reading.program import Operands
from jaxtr._reading.staging import CACHED_PROGRAMS, Static, is_transformed, split
from jaxtr._records.status import Status
from jaxtr._records.turn import Trial
from jaxtr._watching import interrupt
from jaxtr._watching.history import describe, empty_history, record
from jaxtr._watching.host import Host, News

# Lending the same host to call after call lets a fresh callback reuse the compiled program. There
# are two kinds, because only the programs of those that have a callback send `x`.
_idle_hosts: dict[bool, list[Host]] = {False: [], True: []}


def with_host(solve: Callable[[Options], Any], options: Options) -> Any:
    """`solve(options)`, with a `Host` in place of `callback` and `progress`."""
    host = options.callback
    if host is None and not options.progress:
        return solve(options)
    interrupt.listen()

    def solve_for(host: Host) -> Any:
        # One lane, so that a batch is seen member by member, and no idle lane is reported.
        return solve(replace(options, callback=host, progress=False, lanes=1))

    def attend(host: Host) -> Any:
        with host.attended():
            return jax.block_until_ready(solve_for(host))

    if isinstance(host, Host):
        return solve_for(host) if is_transformed() else attend(host)
    if is_transformed():
        return solve_for(_resident_host(Static(host), options.progress))
    idle = _idle_hosts[host is not None]
    host = idle.pop() if idle else Host(None, False, whole_run=True)
    host.callback, host.progress = options.callback, options.progress
    try:
        return attend(host)
    finally:
        host.close_bar()
        host.callback = None
        idle.append(host)


@functools.lru_cache(maxsize=CACHED_PROGRAMS)
def _resident_host(callback: Static, progress: bool) -> Host:
    """The host of a program that may run at any later time."""
    return Host(callback.value, progress)


def with_template(operands: Operands, layout: Layout, options: Options) -> Operands:
    """Add the arrays of `x0`, since a callback also sees those that are not optimised."""
    if options.callback is None:
        return operands
    template = {"callback": split(layout.template).arrays}
    return operands._replace(captured=operands.captured | template)


def watched(relay: Relay, operands: Operands, layout: Layout, options: Options) -> Relay:
    """The relay, with the observer that the options ask for."""
    problem, host = relay.problem, options.callback
    if host is None and not options.history:
        return relay

    def ask(host: Host, outcome: Outcome, trial: Trial, counts: Array) -> Array:
        point, x = outcome.point, None
        if host.callback is not None:
            template = replace(split(layout.template), arrays=operands.captured["callback"])
            units = 1 if problem.scale is None else problem.scale
            x = split(replace(layout, template=template.merge()).unflatten(point.x * units))
        news = News(
            outcome.nit, counts, outcome.running, describe(trial, point), point.violation, x
        )
        # Derivative and batching rules admit no effects. The loop needs the answer, and that
        # alone keeps the calls, and keeps them in order.
        answer = jax.ShapeDtypeStruct((), bool)
        return jax.pure_callback(host, answer, news, vmap_method="sequential")

    def observe(outcome: Outcome, trial: Trial, counts: Array, region: Any) -> Outcome:
        if options.history:
            row = jnp.where(counts, outcome.nit - 1, -1)
            log = record(outcome.log, row, problem, trial, outcome.point, region)
            outcome = outcome._replace(log=log)
        if not isinstance(host, Host):
            return outcome
        stop = ask(host, outcome, trial, counts) & (outcome.status != Status.CONVERGED.value)
        return outcome._replace(status=jnp.where(stop, Status.STOPPED.value, outcome.status))

    if not options.history:
        return replace(relay, observe=observe)
    default = sum(method.max_steps for method in relay.methods)
    rows = default if options.max_steps is None else max(options.max_steps, 1)
    return replace(relay, observe=observe, log=empty_history(problem, rows))
