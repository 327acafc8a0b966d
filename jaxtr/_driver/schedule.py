"""A solve as a schedule of stages. A stage whose last point is not certified starts the next.

Most solves have one. The default has more where it pays: a cheap method that finishes easy
problems, and a stronger one for what is left.
"""

from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtr._driver import sampling
from jaxtr._driver.conclusion import conclude
from jaxtr._driver.loop import Driver, Observer
from jaxtr._driver.stage import Stages, default_steps
from jaxtr._driver.state import Outcome, State
from jaxtr._problem.problem import MAX_DENSE_SIZE, Problem
from jaxtr._problem.samples import on_sample
from jaxtr._records.findings import Reason
from jaxtr._records.status import Status
from jaxtr._xla.control import cond, first_of

# A run that is still moving is restarted only after half of its step limit, and after at least
# `FAIR_TRY` steps, or `FAIR_WARM_TRY` from a warm start.
FAIR_TRY, FAIR_WARM_TRY = 1000, 100


@dataclass(frozen=True, eq=False)
class Schedule:
    """The stages of one solve, on one problem."""

    stages: Stages
    problem: Problem
    max_steps: Array
    observe: Observer | None = None
    log: Any = None
    """What the observer starts with."""
    latitude: float = jnp.inf
    """How far from 1 a size must be for the problem to be rescaled."""

    def _problem(self, outcome: Outcome) -> Problem:
        """The problem in the outcome's units, and on its sample."""
        problem = self.problem.in_units(outcome.units)
        return problem if outcome.sample is None else on_sample(problem, outcome.sample.batches)

    def _driver(self, index: int, problem: Problem) -> Driver:
        """The driver of a stage. The last that has steps of its own gets all that are left."""
        limit = self.max_steps
        if default_steps(self.stages[index + 1 :]):
            limit = jnp.minimum(limit, default_steps(self.stages[: index + 1]))
        return Driver(self.stages[index], problem, limit, self.observe)

    def first(self) -> Outcome:
        """Evaluate the start."""
        count = sampling.first_count(self.stages, self.problem)
        problem = self.problem if count is None else on_sample(self.problem, count)
        outcome = self._driver(0, problem).first(self.log, self.latitude)
        if count is not None:
            outcome = sampling.with_first_sample(self._problem(outcome), outcome, count)
        if self.problem.size <= MAX_DENSE_SIZE and self.problem.structure is None:
            inert = jnp.zeros(self.problem.size, bool)
            return outcome if self.problem.residuals is None else outcome._replace(inert=inert)
        return outcome._replace(algebra=jnp.int32(self.stages[0].method.model.algebra))

    def start(self, index: int, outcome: Outcome) -> State:
        """Begin a stage. Its state is not `iterating` if there is nothing left for it to do."""
        if outcome.algebra is not None:
            own = jnp.int32(self.stages[index].method.model.algebra)
            outcome = outcome._replace(algebra=jnp.where(outcome.running, own, outcome.algebra))
        return self._driver(index, self._problem(outcome)).init(outcome._replace(certificate=None))

    def iterate(self, index: int, state: State) -> State:
        """Try one step. A restart shares its stage's loop, or the method would compile twice."""
        if state.outcome.sample is not None:
            problem = self.problem.in_units(state.outcome.units)
            state = sampling.enlarged_if_due(self.stages[index].method, problem, state)
        driver = self._driver(index, self._problem(state.outcome))
        state = driver.iterate(state)
        if not driver.stage.restarts:
            return state
        due = self._has_failed(index, driver.problem, state) & ~state.progress.restarted
        return cond(due, lambda: _restarted(driver, state), lambda: state)

    def finish(self, index: int, state: State) -> Outcome:
        """End a stage. The outcome is `running` if the next one should go on from it."""
        problem, is_last = self.problem.in_units(state.outcome.units), index == len(self.stages) - 1
        on_a_sample: Array | bool = False
        if (sample := state.outcome.sample) is not None:
            # A verdict on a sample is void. Either the next stage goes on, or all rows are read.
            stopped = state.outcome.reason == Reason.CALLBACK.value
            is_over = is_last | stopped | (state.outcome.nit >= self.max_steps)
            on_a_sample = sampling.is_partial(problem, sample) & state.outcome.running & ~is_over
            state = sampling.on_all_rows(self.stages[index].method, problem, state, is_over)
            problem = on_sample(problem, sampling.all_batches(problem))
        outcome, doubt = conclude(self.stages[index:], problem, state)
        if is_last:
            return outcome
        unfinished = _is_one_of(outcome.status, Status.STALLED, Status.MAX_STEPS) | doubt
        unfinished |= on_a_sample
        status = first_of(
            (unfinished & (outcome.nit < self.max_steps), Status.RUNNING),
            (unfinished & ~doubt, Status.MAX_STEPS),
            otherwise=outcome.status,
        )
        return outcome._replace(status=status)

    def _has_failed(self, index: int, problem: Problem, state: State) -> Array:
        """Whether a stage should restart from `x0`, while steps are left.

        It should if it has stalled short of success, diverged from a warm start, or had a fair try.
        """
        outcome, warm = state.outcome, problem.warm_start is not None
        fair = jnp.maximum(self.max_steps // 2, FAIR_WARM_TRY if warm else FAIR_TRY)
        stuck = _is_one_of(outcome.reason, Reason.SMALL_STEP, Reason.NO_PROGRESS)
        if problem.gtol is None:

            def is_refused() -> Array:
                status = conclude(self.stages[index:], problem, state)[0].status
                return status != Status.CONVERGED.value

            stuck = cond(stuck, is_refused, lambda: jnp.array(False))
        failed = stuck | (warm & (outcome.reason == Reason.DIVERGED.value))
        return (failed | (outcome.iterating & (outcome.nit >= fair))) & (
            outcome.nit < self.max_steps
        )


def _is_one_of(code: Array, *codes: int) -> Array:
    return jnp.any(code == np.array(codes, np.int32))


def _restarted(driver: Driver, state: State) -> State:
    """Go back to `x0` with no warm start, keeping the counts and the best point."""
    driver = replace(driver, problem=replace(driver.problem, warm_start=None))
    first = driver.first()
    spent = state.outcome.work + first.work
    fresh = driver.init(state.outcome._replace(point=first.point, status=first.status, work=spent))
    progress = fresh.progress._replace(best=state.progress.best, restarted=jnp.array(True))
    return fresh._replace(progress=progress)
