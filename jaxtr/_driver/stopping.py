"""When a run ends, and with what status."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxtr._driver import noise, saddles
from jaxtr._driver.state import Outcome, Progress, State
from jaxtr._linalg.vectors import max_norm
from jaxtr._problem.problem import Problem
from jaxtr._problem.rounding import has_settled, is_inert, is_tiny, too_close_to_tell
from jaxtr._records.algebra import Algebra
from jaxtr._records.iteration import Point, Trial
from jaxtr._records.status import Status
from jaxtr._xla.control import optimisation_barrier, select
from jaxtr.parts._method import Method
from jaxtr.parts._model import Model

# A nonmonotone run may go many steps without a record, so one that visibly changes the value
# uses up only this much patience.
EXCURSION = 0.1
# Along the kinks of a ReLU a run can go on for ever, gaining less than this share in each step.
CREEP = 1e-5
# With `gtol` to meet, a lucky rounding may still succeed, so the run tries this much longer.
PERSISTENCE = 10
# A matrix-free step can take thousands of products, so the step limit alone would not bound the
# time. A run may spend this many for each step of its limit, or the method's `max_products`.
PRODUCTS_PER_STEP = 20
# A method with a `pace` to keep may fall behind it by this many steps.
HEAD_START = 3


def first_status(*cases: tuple[Array | bool, Array | Status], otherwise: Array | Status) -> Array:
    """The status of the first case that holds."""
    status = jnp.asarray(otherwise, jnp.int32)
    for holds, name in reversed(cases):
        status = jnp.where(holds, jnp.int32(name), status)
    return status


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
    best, idleness = point._replace(extra=None), jnp.zeros_like(point.value)
    first = point.optimality if problem.gtol is None and point.violation is None else None
    return Progress(best, point.optimality, idleness, stationary, jnp.array(False), first), status


def is_exhausted(method: Method, nit: Array, spent: Array, max_steps: Array) -> Array:
    """Whether the run has used up its steps, or the products that go with them."""
    if not (
        method.model.counts_products or method.model.algebra in (Algebra.SPARSE, Algebra.BANDED)
    ):
        return nit >= max_steps
    products = spent[2]
    costly = (products >= method.max_products) & (products // PRODUCTS_PER_STEP >= max_steps)
    return (nit >= max_steps) | costly


def lags(method: Method, nit: Array, spent: Array) -> Array:
    """Whether the run has fallen behind its method's `pace`."""
    return spent[2] >= method.pace * (nit + HEAD_START)


def assess(
    method: Method,
    problem: Problem,
    progress: Progress,
    trial: Trial,
    point: Point,
    exhausted: Array,
) -> tuple[Progress, Array]:
    """Return the progress and the status after a trial that left the run at `point`."""
    model = method.model
    better = optimisation_barrier(trial.accepted & model.is_better(problem, point, progress.best))
    idleness = _idleness(model, problem, progress, trial, point, better)
    patience = method.patience * (1 if problem.gtol is None else PERSISTENCE)
    stuck = (idleness >= patience) | model.is_stuck(problem, point, trial)
    if method.digits < 1 and problem.gtol is None:
        stuck |= has_settled(problem, point, trial, trial.displacement, method.digits)

    converged = model.has_converged(problem, point)
    stationary = jnp.array(False)
    if model.sees_saddles:
        # Conjugate gradients see only the curvature that the gradient leads them to.
        unseen = model.counts_products or saddles.has_zero_slope(problem, point)
        unsure = trial.step.concave | (trial.accepted & unseen)
        stationary = converged & unsure & ~stuck
    if progress.first_optimality is not None:
        converged |= _has_vanished(problem, trial, progress.first_optimality)
    status = first_status(
        (converged & ~stationary, Status.CONVERGED),
        (_has_run_away(problem, point), Status.UNBOUNDED),
        (stuck, Status.STALLED),
        (exhausted, Status.MAX_STEPS),
        otherwise=Status.RUNNING,
    )
    return progress._replace(
        best=select(better, point._replace(extra=None), progress.best),
        least_optimality=jnp.minimum(point.optimality, progress.least_optimality),
        idleness=idleness,
        stationary=stationary,
    ), status


def _idleness(
    model: Model, problem: Problem, progress: Progress, trial: Trial, point: Point, better: Array
) -> Array:
    least = max(10 * problem.eps, CREEP if problem.rectified and problem.gtol is None else 0)
    change = jnp.abs(point.value - progress.best.value)
    visible = change > least * jnp.abs(point.value)
    record = (better & visible) | (point.optimality < progress.least_optimality)
    blurred = too_close_to_tell(problem, point.value, jnp.abs(trial.decrease))
    blurred |= is_tiny(problem, point.x, trial.displacement)
    # A second try has a long way to fall before it can beat the first.
    record |= progress.started_over & trial.accepted & (trial.decrease > 0) & ~blurred
    # Steps that the radius holds back are too short to show anything until it has grown.
    growing = trial.step.on_boundary & (jnp.abs(trial.ratio - 1) < 0.01)
    idle = trial.accepted * jnp.where(blurred & ~growing, 1, EXCURSION)
    noisy = False if problem.noise is None else problem.noise > 0
    if problem.gtol is None:
        # Noise sets records by chance, and a value near zero by creeping. Then only a far smaller
        # gradient is progress, though a slow gain buys time.
        faint = noisy | (change <= model.resolution(problem, point))
        idle = jnp.where(record, EXCURSION, idle)
        record = jnp.where(faint, point.optimality < progress.least_optimality / 2, record)
    elif problem.noise is not None:
        record = jnp.where(noisy, point.optimality < progress.least_optimality, record)
    if problem.noise is not None:
        idle = jnp.where(noisy, 1, idle)
    return jnp.where(record, 0, progress.idleness + idle)


def _has_vanished(problem: Problem, trial: Trial, first_optimality: Array) -> Array:
    """Whether the value has rounded to zero, as a cross-entropy does on data that it separates."""
    flat = (trial.old.value == 0) & (trial.new.value == 0) & trial.accepted
    faded = trial.new.optimality <= problem.eps ** (2 / 3) * first_optimality
    return (
        flat
        & faded
        & (trial.new.optimality > 0)
        & ~is_tiny(problem, trial.new.x, trial.displacement)
    )


def _has_run_away(problem: Problem, point: Point) -> Array:
    precision = jnp.finfo(point.x.dtype)
    far = jnp.maximum(max_norm(problem.start), 1) / float(precision.eps) ** 2
    # An objective that stays positive is bounded below, however far the run goes. One that nears
    # the dtype's limit must be named before it overflows.
    return ((max_norm(point.x) > far) & (point.value < 0)) | (
        point.value < -(float(precision.max) ** 0.8)
    )


def conclude(method: Method, problem: Problem, state: State, final: bool = True) -> Outcome:
    """Settle the status, and pick the point to return. A later stage judges a stall itself."""
    outcome, best = state.outcome, state.progress.best
    point, status = outcome.point, outcome.status
    if final:
        stuck = status == Status.STALLED.value
        if outcome.noise is not None and problem.gtol is None:
            excuse = noise.excuse(outcome.noise, point, best)
            problem = replace(problem, noise=excuse)
            # A gradient that has been doubted is not believed just because it is zero.
            stuck |= (status == Status.CONVERGED.value) & (point.optimality == 0) & (excuse > 0)
        verdict, spent = method.model.verdict(problem, point, stuck)
        outcome = outcome._replace(work=outcome.work + spent)
        status = jnp.where(stuck, verdict, status)
    point = select(status == Status.CONVERGED.value, point._replace(extra=None), best)
    # The step limit may fall while a point that passes the test is being checked for a saddle.
    passes = point.finite & method.model.has_converged(problem, point)
    ended = outcome.status
    cut_short = (ended == Status.MAX_STEPS.value) | (ended == Status.STALLED.value)
    status = first_status((passes & cut_short, Status.CONVERGED), otherwise=status)
    converged = status == Status.CONVERGED.value
    if found := method.model.undercut(problem, outcome.point, point, converged):
        worse, start, spent = found
        worse &= status != Status.NON_FINITE.value
        cut_short = (status == Status.MAX_STEPS.value) | (status == Status.STOPPED.value)
        status = first_status((worse & ~cut_short, Status.STALLED), otherwise=status)
        point, outcome = select(worse, start, point), outcome._replace(work=outcome.work + spent)
    if outcome.inert is not None and (effects := method.model.effects(state.model)) is not None:
        outcome = outcome._replace(inert=(outcome.nit > 0) & is_inert(problem, point, effects))
    return outcome._replace(point=point, status=status)
