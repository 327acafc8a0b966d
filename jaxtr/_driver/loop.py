"""The trust-region iteration: model, step, evaluate, judge, update."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxtr._driver import noise, stopping
from jaxtr._driver.state import Outcome, State
from jaxtr._problem.problem import Problem
from jaxtr._records.iteration import Point, Step, Trial, work
from jaxtr._records.status import Status
from jaxtr._xla.control import cond, optimisation_barrier, select
from jaxtr.parts._method import Method

Observer = Callable[[Outcome, Trial, Array, Any], Outcome]
"""Sees each outcome, its trial, whether that counted and the region's shape. It may log or stop."""


@dataclass(frozen=True, eq=False)
class Driver:
    """One method at work on one problem."""

    method: Method
    problem: Problem
    max_steps: Array
    observe: Observer | None = None

    def first(self, log: Any = None) -> Outcome:
        """Evaluate the start."""
        problem = self.problem
        point, spent = self.method.model.evaluate(problem, problem.start)
        empty = problem.bounds is not None and ~jnp.all(problem.bounds[0] <= problem.bounds[1])
        status = stopping.first_status(
            (empty, Status.INFEASIBLE),
            (~(point.finite & jnp.all(jnp.isfinite(point.x))), Status.NON_FINITE),
            otherwise=Status.RUNNING,
        )
        # A constrained method judges a merit function, whose noise is not the objective's.
        known = noise.unknown(point) if problem.rough and point.violation is None else None
        return Outcome(point, status, jnp.int32(0), jnp.int32(0), spent, log, known)

    def init(self, outcome: Outcome) -> State:
        """Set the parts up at a point that has been evaluated."""
        method, problem, point = self.method, self.problem, outcome.point
        progress, status = stopping.begin(method, problem, outcome, self.max_steps)
        return State(
            outcome._replace(status=status),
            progress,
            method.model.init(problem, point),
            method.reference.init(method.model.merit(point)),
            method.radius.init(point),
            method.rescue.init(problem, point),
        )

    def iterate(self, state: State) -> State:
        """Try one step."""
        method, problem, outcome = self.method, self.problem, state.outcome

        step, model, planning, rescued = self._propose(state)
        new, evaluating = method.model.advance(model, problem, outcome.point, step)
        if (known := outcome.noise) is not None:
            known, probing = noise.observe(problem, known, outcome.point, new)
            problem, evaluating = replace(problem, noise=known.level), evaluating + probing
        trial = self._judge(problem, state._replace(model=model), new, step, rescued)
        accepted, rescue = method.rescue.review(state.rescue, trial)
        # At a stationary point a step counts only if it follows negative curvature.
        counts = ~state.progress.stationary | step.concave
        trial = trial._replace(accepted=optimisation_barrier(accepted & new.finite & counts))

        point = select(trial.accepted, new, outcome.point)
        model = method.model.update(model, problem, trial)
        reference = method.reference.update(state.reference, method.model.merit(new))
        reference = select(trial.accepted, reference, state.reference)
        radius = method.radius.update(state.radius, trial)
        if pending := method.rescue.pending(rescue):
            radius = select(pending[0], state.radius, radius)

        nit, naccept = outcome.nit + counts, outcome.naccept + trial.accepted
        spent = outcome.work + planning + evaluating
        exhausted = stopping.is_exhausted(method, nit, spent, self.max_steps)
        if method.pace < jnp.inf:
            exhausted |= stopping.lags(method, nit, spent) | method.model.is_outmatched(model)
        progress, status = stopping.assess(method, problem, state.progress, trial, point, exhausted)
        outcome = outcome._replace(
            point=point, status=status, nit=nit, naccept=naccept, work=spent, noise=known
        )
        if self.observe is not None:
            outcome = self.observe(outcome, trial, counts, method.model.region(model))
        return State(outcome, progress, model, reference, radius, rescue)

    def _propose(self, state: State) -> tuple[Step, Any, Array, Array]:
        """Return the rescue's step if one is pending, or else the model's."""
        method, problem, point = self.method, self.problem, state.outcome.point
        radius = partial(method.radius.size, state.radius)
        stationary = state.progress.stationary

        def solve() -> tuple[Step, Any, Array]:
            step, model, spent = method.model.step(state.model, problem, point, radius, stationary)
            for_radius = method.model.counts_products and "product" in method.radius.needs
            return step, model, spent + work(products=for_radius)

        pending = method.rescue.pending(state.rescue)
        if pending is None:
            return *solve(), jnp.array(False)
        rescuing, step = pending
        return *cond(rescuing, lambda: (step, state.model, work()), solve), rescuing

    def _judge(
        self, problem: Problem, state: State, new: Point, step: Step, rescued: Array
    ) -> Trial:
        """Compare the actual decrease with the predicted one. A NaN anywhere means rejection."""
        method, old = self.method, state.outcome.point
        decrease, step = method.model.decrease(state.model, problem, old, new, step)
        decrease = optimisation_barrier(
            jnp.where(new.finite & ~jnp.isnan(decrease), decrease, -jnp.inf)
        )
        predicted = step.predicted_decrease
        allowance = jnp.maximum(method.model.allowance(state.model, old, state.reference.value), 0)
        if method.max_rise < jnp.inf:
            allowance = jnp.minimum(allowance, method.max_rise * predicted)
        allowance = jnp.where(state.progress.stationary, 0, allowance)
        ratio, reference_ratio = (
            jnp.where(predicted > 0, fall / predicted, -jnp.inf)
            for fall in (decrease, decrease + allowance)
        )
        accepted = reference_ratio >= method.threshold
        return Trial(old, new, step, decrease, allowance, ratio, reference_ratio, accepted, rescued)
