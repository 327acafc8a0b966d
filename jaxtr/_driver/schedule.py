"""A solve as a schedule of methods, each taking over the best point of the one before.

Most solves have one stage. The default has more where it pays: a cheap method that finishes easy
problems, and a stronger one for what is left. A method with no steps of its own is a reserve, which
gets those that the one before it leaves unused.
"""

from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtr._driver import saddles, stopping
from jaxtr._driver.loop import Driver, Observer
from jaxtr._driver.state import Outcome, State
from jaxtr._problem.problem import MAX_DENSE_SIZE, Problem
from jaxtr._records.iteration import work
from jaxtr._records.status import Status
from jaxtr._xla.control import cond, select
from jaxtr.parts._method import Method

# A run that is still moving gets at least this many steps before it is made to start over.
FAIR_TRY, FAIR_WARM_TRY = 1000, 100


@dataclass(frozen=True, eq=False)
class Schedule:
    """The methods of one solve, on one problem."""

    methods: tuple[Method, ...]
    problem: Problem
    max_steps: Array
    observe: Observer | None = None
    log: Any = None
    """What the observer starts with."""

    def _is_last(self, stage: int) -> bool:
        return stage == len(self.methods) - 1

    def _driver(self, stage: int) -> Driver:
        method = self.methods[stage]
        budget = sum(method.max_steps for method in self.methods[: stage + 1])
        shared = any(later.max_steps for later in self.methods[stage + 1 :])
        limit = jnp.minimum(self.max_steps, budget) if shared else self.max_steps
        return Driver(method, self.problem, limit, self.observe)

    def first(self) -> Outcome:
        """Evaluate the start."""
        outcome = self._driver(0).first(self.log)
        if self.problem.size <= MAX_DENSE_SIZE and self.problem.structure is None:
            inert = jnp.zeros(self.problem.size, bool)
            return outcome if self.problem.residuals is None else outcome._replace(inert=inert)
        return outcome._replace(algebra=jnp.int32(self.methods[0].model.algebra))

    def start(self, stage: int, outcome: Outcome) -> State:
        """Begin a stage. Its state is not `running` if there is nothing left for it to do."""
        if outcome.algebra is not None:
            own = jnp.int32(self.methods[stage].model.algebra)
            outcome = outcome._replace(algebra=jnp.where(outcome.running, own, outcome.algebra))
        return self._driver(stage).init(outcome)

    def iterate(self, stage: int, state: State) -> State:
        """Try one step."""
        driver = self._driver(stage)
        state = driver.iterate(state)
        if not driver.method.starts_over:
            return state
        outcome, warm = state.outcome, self.problem.warm_start is not None
        fair = jnp.maximum(self.max_steps // 2, FAIR_WARM_TRY if warm else FAIR_TRY)
        lost = outcome.running & (outcome.nit >= fair)
        # With no `gtol`, a stall is how a run that has succeeded ends too.
        stalled = (outcome.status == Status.STALLED.value) & (self.problem.gtol is not None)
        failed = _has_failed(driver, state) if warm else stalled
        due = (lost | (failed & (outcome.nit < self.max_steps))) & ~state.progress.started_over
        return cond(due, lambda: _start_over(driver, state), lambda: state)

    def finish(self, stage: int, state: State) -> Outcome:
        """End a stage. The outcome is `running` if the next stage should go on from it."""
        method, last = self.methods[stage], self._is_last(stage)
        outcome = stopping.conclude(method, self.problem, state, final=last or method.conclusive)
        if last:
            return outcome
        status, (doubted, spent) = outcome.status, self._may_be_saddle(stage, outcome)
        unfinished = (status == Status.MAX_STEPS.value) | (status == Status.STALLED.value) | doubted
        status = stopping.first_status(
            (unfinished & (outcome.nit < self.max_steps), Status.RUNNING),
            (status == Status.STALLED.value, Status.MAX_STEPS),
            otherwise=status,
        )
        handed = outcome._replace(status=status, work=outcome.work + spent)
        return handed if method.conclusive else self._confirmed(stage + 1, state.outcome, handed)

    def _may_be_saddle(self, stage: int, outcome: Outcome) -> tuple[Array | bool, Array]:
        """Whether a later stage, which would see one, should check a point that has converged.

        The `work` done to tell comes second.
        """
        own, *later = (method.model.sees_saddles for method in self.methods[stage:])
        if own or not any(later):
            return False, work()
        problem, point = self.problem, outcome.point
        if self.methods[stage].conclusive:
            # At the level of rounding some entries vanish by chance. A ridge holds its variable.
            held = point.x == problem.start
            if (box := problem.box(point.x)) is not None:
                held |= ~box.inside(jnp.zeros_like(point.x))
            point = point._replace(grad=jnp.where(held, point.grad, 1))
        vanished = (point.value == 0) & (point.optimality > 0)
        converged = (outcome.status == Status.CONVERGED.value) & ~vanished
        doubted = converged & ((outcome.naccept == 0) | saddles.has_zero_slope(problem, point))
        if problem.gtol is None:
            return doubted, work()
        concave, spent = saddles.glance(problem, outcome.point, converged & ~doubted)
        return doubted | concave, spent

    def _confirmed(self, stage: int, ended: Outcome, handed: Outcome) -> Outcome:
        """Spare a stage, and so its compilation, if it would find nothing to do."""
        at_rest = (ended.status == Status.STALLED.value) | (ended.status == Status.CONVERGED.value)
        answer = self.methods[stage].model.confirms(self.problem, ended.point, at_rest)
        if answer is None:
            return handed
        done = handed._replace(point=ended.point, status=jnp.int32(Status.CONVERGED))
        return select(answer[0], done, handed)._replace(work=handed.work + answer[1])


def _has_failed(driver: Driver, state: State) -> Array:
    """Whether a run has ended with no answer. Any such end may be the fault of a warm start."""
    status = cond(
        state.outcome.status == Status.STALLED.value,
        lambda: stopping.conclude(driver.method, driver.problem, state).status,
        lambda: state.outcome.status,
    )
    failures = Status.STALLED, Status.INFEASIBLE, Status.UNBOUNDED
    return jnp.any(status == np.array(failures, np.int32))


def _start_over(driver: Driver, state: State) -> State:
    """Go back to the start, cold, keeping the counts and the best point."""
    method = replace(driver.method, model=driver.method.model.for_second_try())
    driver = replace(driver, method=method, problem=replace(driver.problem, warm_start=None))
    first = driver.first()
    spent = state.outcome.work + first.work
    fresh = driver.init(state.outcome._replace(point=first.point, status=first.status, work=spent))
    progress = fresh.progress._replace(best=state.progress.best, started_over=jnp.array(True))
    return fresh._replace(progress=progress)
