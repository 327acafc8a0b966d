"""When a run ends, and with what status."""

import jax.numpy as jnp
from jax import Array

from jaxtr._driver.state import Outcome, Progress, State
from jaxtr._linalg.control import once, select
from jaxtr._linalg.vectors import max_norm
from jaxtr._records.problem import Problem
from jaxtr._records.status import Status
from jaxtr._records.turn import Point, Trial
from jaxtr.parts._method import Method
from jaxtr.parts._rounding import is_tiny, too_close_to_tell

# A nonmonotone run may go many steps without a record, so one that visibly changes the value
# uses up only this much patience.
EXCURSION = 0.1
# With `gtol` to meet, a lucky rounding may still succeed, so the run tries this much longer.
PERSISTENCE = 10
# A matrix-free step can take thousands of products, so the step limit alone would not bound the
# time. A run may spend the first of these for each step of its limit, or the second in all.
PRODUCTS_PER_STEP, LEAST_PRODUCTS = 20, 100_000


def first_status(*cases: tuple[Array | bool, Array | Status], otherwise: Array | Status) -> Array:
    """The status of the first case that holds."""
    status = jnp.asarray(otherwise, jnp.int32)
    for holds, name in reversed(cases):
        status = jnp.where(holds, jnp.int32(name), status)
    return status


def may_hide_saddle(problem: Problem, point: Point) -> Array:
    """Whether a gradient entry is exactly zero, as when symmetry keeps a run on a ridge."""
    if problem.bounds is None:
        return jnp.any(point.grad == 0)
    return jnp.any((point.grad == 0) & (problem.bounds[0] < problem.bounds[1]))


def begin(
    method: Method, problem: Problem, outcome: Outcome, limit: Array
) -> tuple[Progress, Array]:
    """Return the progress and the status before the first step."""
    point = outcome.point
    converged = method.model.has_converged(problem, point)
    stationary = converged & method.model.sees_saddles
    status = first_status(
        (~outcome.running, outcome.status),
        (converged & ~stationary, Status.CONVERGED),
        (outcome.nit >= limit, Status.MAX_STEPS),
        otherwise=Status.RUNNING,
    )
    idleness = jnp.zeros_like(point.value)
    best = point._replace(extra=None)
    return Progress(best, point.optimality, idleness, stationary, jnp.array(False)), status


def is_exhausted(method: Method, nit: Array, spent: Array, max_steps: Array) -> Array:
    """Whether the run has used up its steps, or the products that go with them."""
    if not method.model.counts_products:
        return nit >= max_steps
    products = spent[2]
    costly = (products >= LEAST_PRODUCTS) & (products // PRODUCTS_PER_STEP >= max_steps)
    return (nit >= max_steps) | costly


def assess(
    method: Method,
    problem: Problem,
    progress: Progress,
    trial: Trial,
    point: Point,
    exhausted: Array,
) -> tuple[Progress, Array]:
    """Return the progress and the status after a trial that left the run at `point`."""
    best, model = progress.best, method.model
    better = once(trial.accepted & model.is_better(problem, point, best))
    visible = jnp.abs(point.value - best.value) > 10 * problem.eps * jnp.abs(point.value)
    record = (better & visible) | (point.optimality < progress.least_optimality)
    blurred = too_close_to_tell(problem, point.value, jnp.abs(trial.decrease))
    blurred |= is_tiny(problem, point.x, trial.displacement)
    # Steps that the radius holds back are too short to show anything until it has grown.
    growing = trial.step.on_boundary & (jnp.abs(trial.ratio - 1) < 0.01)
    idleness = progress.idleness + trial.accepted * jnp.where(blurred & ~growing, 1, EXCURSION)
    idleness = jnp.where(record, 0, idleness)
    patience = method.patience * (1 if problem.gtol is None else PERSISTENCE)
    stuck = (idleness >= patience) | model.is_stuck(problem, point, trial)

    converged = model.has_converged(problem, point)
    stationary = jnp.array(False)
    if model.sees_saddles:
        unsure = trial.step.concave | (trial.accepted & may_hide_saddle(problem, point))
        stationary = converged & unsure & ~stuck
    status = first_status(
        (converged & ~stationary, Status.CONVERGED),
        (_has_run_away(problem, point), Status.UNBOUNDED),
        (stuck, Status.STALLED),
        (exhausted, Status.MAX_STEPS),
        otherwise=Status.RUNNING,
    )
    best = select(better, point._replace(extra=None), best)
    least = jnp.minimum(point.optimality, progress.least_optimality)
    return Progress(best, least, idleness, stationary, progress.started_over), status


def _has_run_away(problem: Problem, point: Point) -> Array:
    precision = jnp.finfo(point.x.dtype)
    far = jnp.maximum(max_norm(problem.start), 1) / float(precision.eps) ** 2
    # An objective that stays positive is bounded below, however far the run goes.
    return ((max_norm(point.x) > far) & (point.value < 0)) | (
        point.value < -(float(precision.max) ** 0.8)
    )


def conclude(method: Method, problem: Problem, state: State, final: bool = True) -> Outcome:
    """Settle the status, and pick the point to return. A later stage judges a stall itself."""
    outcome, best = state.outcome, state.progress.best
    point, status = outcome.point, outcome.status
    if final:
        stuck = status == Status.STALLED.value
        verdict, spent = method.model.verdict(problem, point, stuck)
        outcome = outcome._replace(work=outcome.work + spent)
        status = jnp.where(stuck, verdict, status)
    point = select(status == Status.CONVERGED.value, point._replace(extra=None), best)
    # The step limit may fall while a point that passes the test is being checked for a saddle.
    passes = point.finite & method.model.has_converged(problem, point)
    cut_short = (status == Status.MAX_STEPS.value) | (status == Status.STALLED.value)
    status = first_status((passes & cut_short, Status.CONVERGED), otherwise=status)
    return outcome._replace(point=point, status=status)
