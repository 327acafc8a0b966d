"""When an iteration stops, and for what reason."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtr._linalg.vectors import dot, max_norm
from jaxtr._problem.problem import Problem
from jaxtr._problem.rounding import is_tiny, too_close_to_tell, typical_sizes
from jaxtr._records.findings import Reason
from jaxtr._records.iteration import Point, Trial
from jaxtr._termination import kkt
from jaxtr._termination.constants import CREEP, EXCURSION, PERSISTENCE
from jaxtr._termination.verdict import meets_gtol
from jaxtr._xla.control import first_of, optimisation_barrier, select


class Progress(NamedTuple):
    """What the stopping rules remember."""

    best: Point
    least_optimality: Array
    idleness: Array
    """Patience used up. It grows with each accepted step that makes no progress, and is reset by
    one that does."""
    stationary: Array
    """The point meets the tolerance, and the next step will tell whether it is a saddle."""
    restarted: Array
    first: tuple[Array, Array] | None
    """The value and the optimality at which the stage began. Kept only with no `gtol`."""


def begin(
    problem: Problem, point: Point, sees_saddles: bool, exhausted: Array
) -> tuple[Progress, Array]:
    """Return the progress before the first step, and the `Reason` to take none."""
    met = meets_tolerance(problem, point)
    stationary = met & sees_saddles
    reason = first_of(
        (met & ~stationary, Reason.TOLERANCE), (exhausted, Reason.BUDGET), otherwise=Reason.NONE
    )
    best, idleness = point._replace(extra=None), jnp.zeros_like(point.value)
    first = (point.value, point.optimality) if problem.gtol is None else None
    return Progress(best, point.optimality, idleness, stationary, jnp.array(False), first), reason


class StopSignals(NamedTuple):
    """The driver's findings on a trial, which `assess` turns into a reason to stop."""

    stuck: Array
    """The step was too small to matter."""
    exhausted: Array
    """The stage's budget is spent."""
    may_be_saddle: Array | bool
    """One more step would be needed to rule out negative curvature."""


def assess(
    problem: Problem,
    progress: Progress,
    trial: Trial,
    point: Point,
    patience: int,
    signals: StopSignals,
) -> tuple[Progress, Array]:
    """Return the progress after a trial that left the run at `point`, and the `Reason` to stop."""
    better = optimisation_barrier(trial.accepted & is_better(problem, point, progress.best))
    idleness = _idleness(problem, progress, trial, point, better)
    idle = idleness >= patience * (1 if problem.gtol is None else PERSISTENCE)
    met = meets_tolerance(problem, point)
    stationary = met & signals.may_be_saddle & ~(signals.stuck | idle)
    if progress.first is not None and point.violation is None:
        idle |= _has_vanished(problem, trial, progress.first[1])
    reason = first_of(
        (met & ~stationary, Reason.TOLERANCE),
        (_has_run_away(problem, point), Reason.DIVERGED),
        (signals.stuck, Reason.SMALL_STEP),
        (idle, Reason.NO_PROGRESS),
        (signals.exhausted, Reason.BUDGET),
        otherwise=Reason.NONE,
    )
    return progress._replace(
        best=select(better, point._replace(extra=None), progress.best),
        least_optimality=jnp.minimum(point.optimality, progress.least_optimality),
        idleness=idleness,
        stationary=stationary,
    ), reason


def meets_tolerance(problem: Problem, point: Point) -> Array:
    """Whether the first-order conditions hold so well that no further step is wanted."""
    if problem.gtol is not None:
        return meets_gtol(point, problem.gtol)
    return point.optimality == 0 if point.violation is None else kkt.is_tight(problem, point)


def is_better(problem: Problem, point: Point, best: Point) -> Array:
    """Whether `point` is the one to return, should the run end short of success."""
    if point.violation is None:
        return point.value <= best.value
    return kkt.is_better(problem, point, best)


def resolution(problem: Problem, point: Point) -> Array:
    """A change in value too small to be progress: that of rounding `x`."""
    if point.violation is not None and (unit := point.extra.value_unit) is not None:
        return problem.eps * unit
    slopes = problem.projected(point.x, point.grad)
    return problem.eps * dot(jnp.abs(slopes), jnp.abs(point.x))


def _idleness(
    problem: Problem, progress: Progress, trial: Trial, point: Point, better: Array
) -> Array:
    """The idleness after a trial: zero if it set a new low in the value or in the optimality."""
    least = max(10 * problem.eps, CREEP if problem.has_relu and problem.gtol is None else 0)
    change = jnp.abs(point.value - progress.best.value)
    visible = change > least * jnp.abs(point.value)
    # A wrong gradient can lead uphill for ever, by steps so short that their slopes judge them.
    climbing = (point.value > trial.old.value) & ~too_close_to_tell(problem, point.value, change)
    flatter = (point.optimality < progress.least_optimality) & ~(
        climbing & (point.violation is None)
    )
    record = (better & visible) | flatter
    blurred = too_close_to_tell(problem, point.value, jnp.abs(trial.decrease))
    # After a restart the best point is still the first run's, so any real decrease is progress.
    record |= progress.restarted & trial.accepted & (trial.decrease > 0) & ~blurred
    idle = trial.accepted * jnp.where(blurred, 1, EXCURSION)
    noisy = False if problem.noise is None else problem.noise > 0
    if problem.gtol is None:
        # A lower value may be luck if the objective is noisy, and a value near zero can fall for
        # ever by steps that rounding `x` would make. Then only a halved gradient is progress.
        faint = noisy | (change <= resolution(problem, point))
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
    return flat & faded & ~is_tiny(problem, typical_sizes(problem, trial.new.x), trial.displacement)


def _has_run_away(problem: Problem, point: Point) -> Array:
    """Whether `x` or the value is so extreme that the objective seems unbounded below."""
    precision = jnp.finfo(point.x.dtype)
    far = jnp.maximum(max_norm(problem.start), 1) / float(precision.eps) ** 2
    # An objective that stays positive is bounded below, however far the run goes. One that nears
    # the dtype's limit must be reported before it overflows.
    return ((max_norm(point.x) > far) & (point.value < 0)) | (
        point.value < -(float(precision.max) ** 0.8)
    )
