"""Running a call that has been read: compiling it, launching its stages, restoring its pytrees."""

import itertools
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from jaxtr._api.plan import Plan
from jaxtr._api.result import Result
from jaxtr._api.stages import run_stages
from jaxtr._backends.choice import BackendOptions
from jaxtr._backends.xla.precision import at_default_precision_on_a_cpu
from jaxtr._calls.call import Call, Inputs, Reading
from jaxtr._calls.options import Options
from jaxtr._calls.reading import read
from jaxtr._calls.sparsity import with_structure
from jaxtr._driver.state import Outcome
from jaxtr._implicit.rules import differentiable
from jaxtr._inputs.layout import Layout
from jaxtr._inputs.leaves import Split
from jaxtr._inputs.meshes import with_automatic_axes
from jaxtr._records.iteration import Multipliers
from jaxtr._records.status import Status
from jaxtr._tracing.cache import compiled
from jaxtr._watching.observer import with_host
from jaxtr._xla.settings import is_transformed


def run(action: Callable, reading: Reading, *extras: Any) -> Any:
    """`action(plan, *extras)`, compiled once for each form of the call.

    The action sees and returns lists of arrays, and not the caller's pytrees.
    """
    return launch(planned, reading, action, reading.inputs, extras)


def run_step(action: Callable, reading: Reading, *extras: Any) -> Any:
    """`run`, for an action that iterates outside of any `Loop`."""
    return run(_step, reading, action, extras)


def _step(plan: Plan, action: Callable, extras: tuple) -> Any:
    return at_default_precision_on_a_cpu(lambda: action(plan, *extras))


def launch(function: Callable, reading: Reading, *inputs: Any) -> Any:
    """`function(options, *inputs)`, compiled, and connected to any callback or progress line."""
    return _with_launcher(reading, lambda call: call(function, *inputs))


def _with_launcher(reading: Reading, work: Callable[[Callable], Any]) -> Any:
    """`work(call)`, where `call(function, *inputs)` acts as `launch` does.

    All the calls share one `Host`, so the stages of a solve share one progress line.
    """

    def call(options: Options, function: Callable, *inputs: Any) -> Any:
        retained = [name for name, draft in reading.drafts.items() if draft.holds_data]
        if options.callback is not None and is_transformed():
            retained.append("fun")
        return compiled(function, options, *inputs, owners=list(map(reading.owner, retained)))

    return with_host(lambda o: work(partial(call, o)), reading.options, reading.trees["x"])


def planned(options: Options, action: Callable, inputs: Inputs, extras: tuple = ()) -> Any:
    """`action(plan, *extras)`, with the `Plan` of a call, inside its compiled program."""
    return with_automatic_axes(
        lambda inputs, extras: action(Plan.of(inputs, options), *extras), inputs, extras
    )


def solve(
    options: Options, inputs: Inputs, stage: int | None, previous: Outcome | None
) -> tuple[Result, Outcome | None]:
    """Run one stage from the `previous` outcome, or all the stages if `stage` is `None`.

    Returns the result, and the outcome too if a later stage may need it.
    """

    def action(plan: Plan, previous: Outcome | None) -> tuple[Result, Outcome | None]:
        if stage is None:
            return plan.result(differentiable(plan.solution, plan.program)(plan.operands)), None
        outcome = run_stages(
            plan.schedule, [stage], BackendOptions.of(options), plan.operands, previous
        )
        return plan.result(outcome), None if stage == len(plan.stages) - 1 else outcome

    return planned(options, action, inputs, (previous,))


def staged(
    function: Callable, reading: Reading, *inputs: Any, fetch: Callable = np.asarray
) -> Result:
    """Call `function(options, *inputs, stage, previous)`, as for `solve`, until the run ends.

    Outside `jit`, each stage is a program that is compiled only if a member reaches it. `fetch`
    brings the statuses to the host.
    """

    def work(call: Callable) -> Result:
        stages = [None] if is_transformed() else itertools.count()
        previous = None
        for stage in stages:
            result, previous = call(function, *inputs, stage, previous)
            if previous is None or Status.RUNNING.value not in fetch(previous.status):
                break
        return result

    return _with_launcher(reading, work)


def solve_call(call: Call, options: Options) -> Result:
    """Read a call, and solve it."""
    reading = with_structure(read(call, options))
    # A sparse structure and a covariance depend on the order of the flat vector, so they keep it.
    inputs = reading.inputs
    if inputs.structure is None and not options.errors:
        inputs = inputs._replace(interleaving=Layout(inputs.x0).sharded_order())
    return in_pytrees(staged(solve, reading, inputs), reading.trees)


def in_pytrees(result: Result, trees: dict[str, Split]) -> Result:
    """A plan's result, with the caller's pytrees in the places of its lists."""
    like_gradient = partial(trees["x"].filled, others=False)
    eq, ineq, lower, upper = result.multipliers
    return replace(
        result,
        x=trees["x"].filled(result.x),
        grad=like_gradient(result.grad),
        stderr=result.stderr and like_gradient(result.stderr),
        aux=None if result.aux is None else trees["aux"].filled(result.aux),
        multipliers=Multipliers(
            trees["eq"].filled(eq) if "eq" in trees else eq,
            trees["ineq"].filled(ineq) if "ineq" in trees else ineq,
            like_gradient(lower),
            like_gradient(upper),
        ),
    )
