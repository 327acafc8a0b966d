"""Solving on a sample of the rows, and enlarging it (after Byrd, Chin, Nocedal and Wu 2012).

Each sample is a fixed objective, and so a stage. All share one loop, and one model, whose curvature
is kept. Every few steps the rows that would be added next are evaluated. Once they gain much less
than the sample does, what is left to gain is mostly the sample's own error, and they are added.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtr._driver.stage import Stages
from jaxtr._driver.state import Outcome, Sample, State
from jaxtr._problem.problem import Problem
from jaxtr._problem.samples import mean_value, on_sample
from jaxtr._records.findings import Reason
from jaxtr._records.iteration import Point, work
from jaxtr._records.status import Status
from jaxtr._termination import progress
from jaxtr._xla.control import select, while_loop
from jaxtr.parts._conic import Conic, outdated
from jaxtr.parts._method import Method

# The rows of the first sample. On fewer, a step would be no quicker, since it has work of its own.
FIRST_ROWS = 2048
# A sample is doubled once the next rows gain less than this share of what it gains.
FAIR_SHARE = 0.5
# One quasi-Newton step gains too little to compare. So comparisons are at least `WINDOW` steps
# apart, and later the share `WINDOW_SHARE` of all steps so far, so that chance does not enlarge the
# sample as the gains shrink.
WINDOW, WINDOW_SHARE = 5, 0.05


def first_count(stages: Stages, problem: Problem) -> Array | None:
    """The batches of the first sample, or `None` if the solve is to have all from the start."""
    if (data := problem.data) is None or data.batching.count == 1:
        return None
    if not all(isinstance(stage.method.model, Conic) for stage in stages):
        return None
    rows = jnp.maximum(FIRST_ROWS, 0 if data.first_rows is None else data.first_rows)
    batch = data.batching.size * data.batching.shards
    return jnp.minimum(-(-rows // batch), data.batching.count).astype(jnp.int32)


def with_first_sample(problem: Problem, outcome: Outcome, count: Array) -> Outcome:
    """Give the first outcome its sample. All the rows are read once, to find any that is NaN."""
    point, whole = outcome.point, mean_value(problem, outcome.point.x)
    unknown, zero = jnp.full_like(whole, jnp.inf), jnp.int32(0)
    sample = Sample(count, point.x, point.value, unknown, zero, jnp.array(False), whole)
    spoilt = outcome.running & ~jnp.isfinite(whole)
    return outcome._replace(
        point=point._replace(value=jnp.where(spoilt | ~outcome.running, whole, point.value)),
        status=jnp.where(spoilt, Status.NON_FINITE.value, outcome.status),
        work=outcome.work + work(1),
        sample=sample,
    )


def is_partial(problem: Problem, sample: Sample) -> Array:
    """Whether some rows are not in the sample."""
    return sample.batches < all_batches(problem)


def all_batches(problem: Problem) -> Array:
    """The number of batches in the data."""
    assert problem.data is not None
    return jnp.int32(problem.data.batching.count)


def continue_if_partial(problem: Problem, outcome: Outcome, exhausted: Array) -> Outcome:
    """Turn a reason to stop into one to enlarge the sample, if that lacks some rows.

    Only an exhausted budget still stops the run.
    """
    if (sample := outcome.sample) is None:
        return outcome
    goes_on = jnp.where(exhausted, Reason.BUDGET.value, Reason.NONE.value)
    ended = is_partial(problem, sample) & outcome.running & (outcome.reason != goes_on)
    reason = jnp.where(ended, goes_on, outcome.reason)
    return outcome._replace(reason=reason, sample=sample._replace(ended=ended))


class _Comparison(NamedTuple):
    sample: Sample
    x: Array
    work: Array
    grown: Array


def enlarged_if_due(method: Method, problem: Problem, state: State) -> State:
    """Enlarge the sample if that is due, and go on from there with what the model has learnt."""
    assert isinstance(method.model, Conic)
    window = 1 if method.model.curvature.exact else WINDOW
    sample, x, spent, grown = _checked(problem, state.outcome, state.progress.best, window)
    outcome = _evaluated(method, problem, state.outcome, sample.batches, x, grown)
    larger, point = on_sample(problem, sample.batches), outcome.point
    sample = sample._replace(value=jnp.where(grown, point.value, sample.value))
    fresh, _ = progress.begin(larger, point, method.model.sees_saddles, jnp.array(False))
    fresh = fresh._replace(first=state.progress.first, restarted=state.progress.restarted)
    return State(
        outcome._replace(work=outcome.work + spent, sample=sample),
        select(grown, fresh, state.progress),
        outdated(state.model, grown),
        select(grown, method.reference.init(point.value), state.reference),
        select(grown, method.radius.init(point), state.radius),
        select(grown, method.rescue.init(larger, point), state.rescue),
    )


def _checked(problem: Problem, outcome: Outcome, best: Point, least: int) -> _Comparison:
    """Evaluate the next rows at the best point if that is due, and again after any enlargement.

    `least` is the fewest steps between two comparisons.
    """
    assert outcome.sample is not None
    nit, value, batches = outcome.nit, best.value, all_batches(problem)
    window = jnp.maximum(least, (WINDOW_SHARE * nit).astype(jnp.int32))

    def is_due(check: _Comparison) -> Array:
        sample = check.sample
        has_moved = (nit >= sample.due) & jnp.any(best.x != sample.x)
        return is_partial(problem, sample) & (sample.ended | has_moved | (sample.unseen == jnp.inf))

    def compare(check: _Comparison) -> _Comparison:
        sample, x = check.sample, check.x
        # A sample of most of the rows would cost nearly as much as all of them.
        count = jnp.where(3 * sample.batches < batches, 2 * sample.batches, batches)
        unseen = mean_value(on_sample(problem, count), x, sample.batches)
        fair = FAIR_SHARE * (sample.value - value) + problem.eps * jnp.abs(value)
        grows = sample.ended | ~(sample.unseen - unseen > fair)
        kept = sample._replace(x=x, value=value, unseen=unseen, due=nit + window)
        larger = sample._replace(
            batches=count,
            x=problem.start,
            unseen=jnp.full_like(value, jnp.inf),
            ended=jnp.array(False),
        )
        # Steps that did the unseen rows harm are taken back.
        x = jnp.where(unseen < sample.unseen, x, sample.x)
        return _Comparison(
            select(grows, larger, kept), x, check.work + work(1), check.grown | grows
        )

    return while_loop(
        is_due, compare, _Comparison(outcome.sample, best.x, work(), jnp.array(False))
    )


def on_all_rows(method: Method, problem: Problem, state: State, wanted: Array) -> State:
    """Evaluate the best point of a run that is cut off, if its sample lacks some rows."""
    outcome, sample, best = state.outcome, state.outcome.sample, state.progress.best
    assert sample is not None
    wanted &= is_partial(problem, sample) & outcome.running
    outcome = _evaluated(method, problem, outcome, all_batches(problem), best.x, wanted)
    best = select(wanted, outcome.point, best)
    return state._replace(outcome=outcome, progress=state.progress._replace(best=best))


def _evaluated(
    method: Method, problem: Problem, outcome: Outcome, count: Array, x: Array, wanted: Array
) -> Outcome:
    """Move the outcome to `x`, evaluated on `count` batches, if that is `wanted`.

    It falls back to `x0` if the value at `x` is not finite or, on all the rows, is above the
    start's.
    """
    assert outcome.sample is not None
    limit = jnp.where(count == all_batches(problem), outcome.sample.first_value, jnp.inf)

    def attempt(carry: tuple[Array, Point, Array]) -> tuple[Array, Point, Array]:
        left, _, spent = carry
        here = jnp.where(left == 2, x, problem.start)
        point, more = method.model.evaluate(on_sample(problem, count), here)
        return jnp.where(point.finite & (point.value <= limit), 0, left - 1), point, spent + more

    first = 2 * wanted.astype(jnp.int32), outcome.point, outcome.work
    _, point, spent = while_loop(lambda carry: carry[0] > 0, attempt, first)
    status = jnp.where(wanted & ~point.finite, Status.NON_FINITE.value, outcome.status)
    return outcome._replace(point=point, work=spent, status=status)
