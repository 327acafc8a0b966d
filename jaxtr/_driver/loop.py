"""The trust-region iteration: model, step, evaluate, judge, update."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxtr._driver.sampling import continue_if_partial
from jaxtr._driver.stage import Stage
from jaxtr._driver.start import first_point
from jaxtr._driver.state import Outcome, State
from jaxtr._problem import orthants
from jaxtr._problem.problem import Problem
from jaxtr._problem.rounding import has_settled, is_tiny, typical_sizes
from jaxtr._records.algebra import Algebra
from jaxtr._records.findings import Reason
from jaxtr._records.iteration import Point, Step, Trial, work
from jaxtr._records.status import Status
from jaxtr._termination import noise, progress, saddles
from jaxtr._xla.control import cond, first_of, optimisation_barrier, select
from jaxtr.parts._method import Method

Observer = Callable[[Problem, Outcome, Trial, Array, Any], Outcome]
"""Called after each iteration, to log or to stop. It gets the problem, the outcome, the trial,
whether that counts as a step, and the region's semi-axes, and returns the outcome to go on with."""


@dataclass(frozen=True, eq=False)
class Driver:
    """One stage at work on one problem. It only stops: it never says that a run has succeeded."""

    stage: Stage
    problem: Problem
    max_steps: Array
    observe: Observer | None = None

    @property
    def method(self) -> Method:
        return self.stage.method

    def first(self, log: Any = None, latitude: float = jnp.inf) -> Outcome:
        """Evaluate the start. With a finite `latitude`, first find units that suit the problem."""
        problem = self.problem
        point, spent, units = first_point(self.method.model, problem, latitude)
        empty = problem.bounds is not None and ~jnp.all(problem.bounds[0] <= problem.bounds[1])
        status = first_of(
            (empty, Status.INFEASIBLE),
            (~(point.finite & jnp.all(jnp.isfinite(point.x))), Status.NON_FINITE),
            otherwise=Status.RUNNING,
        )
        # A constrained method judges a merit function, whose noise is not the objective's.
        known = noise.unknown(point) if problem.may_be_noisy and point.violation is None else None
        reason, none = jnp.int32(Reason.NOT_BEGUN), jnp.int32(0)
        return Outcome(point, status, reason, none, none, spent, log, known, units=units)

    def init(self, outcome: Outcome) -> State:
        """Set the parts up at a point that has been evaluated."""
        method, problem, point = self.method, self.problem, outcome.point
        exhausted = outcome.nit >= self.max_steps
        begun, reason = progress.begin(problem, point, method.model.sees_saddles, exhausted)
        outcome = outcome._replace(
            reason=jnp.where(outcome.running, reason, Reason.NOT_BEGUN.value)
        )
        return State(
            continue_if_partial(problem, outcome, exhausted),
            begun,
            method.model.init(problem, point),
            method.reference.init(method.model.merit(point)),
            method.radius.init(point),
            method.rescue.init(problem, point),
        )

    def iterate(self, state: State) -> State:
        """Try one step."""
        method, outcome = self.method, state.outcome
        problem, old = self.problem, outcome.point
        if not method.model.takes_l1:
            problem, old = orthants.entered(problem, old)

        step, model, planning, rescued = self._propose(problem, state, old)
        new, evaluating = method.model.advance(model, problem, old, step)
        if (known := outcome.noise) is not None:
            known, probing = noise.observe(problem, known, old, new)
            problem, evaluating = replace(problem, noise=known.level), evaluating + probing
        trial = self._judge(problem, state._replace(model=model), old, new, step, rescued)
        accepted, rescue = method.rescue.review(state.rescue, trial)
        # At a stationary point a step counts only if it follows negative curvature.
        counts = ~state.progress.stationary | step.concave
        trial = trial._replace(accepted=optimisation_barrier(accepted & new.finite & counts))

        # The state's structure is fixed, so a point's `extra` is kept only if the first had one.
        kept = new if old.extra is not None else new._replace(extra=None)
        point = select(trial.accepted, orthants.left(problem, kept, self.problem), outcome.point)
        model = method.model.update(model, problem, trial)
        reference = method.reference.update(state.reference, method.model.merit(new))
        reference = select(trial.accepted, reference, state.reference)
        radius = method.radius.update(state.radius, trial)
        if pending := method.rescue.pending(rescue):
            radius = select(pending[0], state.radius, radius)

        nit, naccept = outcome.nit + counts, outcome.naccept + trial.accepted
        spent = outcome.work + planning + evaluating
        exhausted = self.stage.is_exhausted(nit, spent[2], model, self.max_steps)
        signals = self._stop_signals(problem, trial, point, exhausted)
        made, reason = progress.assess(
            problem, state.progress, trial, point, method.patience, signals
        )
        outcome = outcome._replace(
            point=point, reason=reason, nit=nit, naccept=naccept, work=spent, noise=known
        )
        outcome = continue_if_partial(problem, outcome, exhausted)
        if self.observe is not None:
            outcome = self.observe(problem, outcome, trial, counts, method.model.region(model))
        return State(outcome, made, model, reference, radius, rescue)

    @property
    def _is_matrix_free(self) -> bool:
        return self.method.model.algebra == Algebra.MATRIX_FREE

    def _stop_signals(
        self, problem: Problem, trial: Trial, point: Point, exhausted: Array
    ) -> progress.StopSignals:
        """Whether a trial that left the run at `point` shows it stuck, or perhaps at a saddle."""
        model, digits = self.method.model, self.method.digits
        stuck = model.is_stuck(problem, point, trial)
        if digits < 1 and problem.gtol is None:
            stuck |= has_settled(problem, point, trial, trial.displacement, digits)
        if not model.sees_saddles:
            return progress.StopSignals(stuck, exhausted, False)
        # Conjugate gradients see only the curvature that the gradient leads them to.
        # A factorisation saw all of it, but only where the step began.
        far = ~is_tiny(problem, typical_sizes(problem, point.x), trial.displacement, 0.25)
        unseen = self._is_matrix_free or (far & saddles.has_zero_slope(problem, point))
        return progress.StopSignals(
            stuck, exhausted, trial.step.concave | (trial.accepted & unseen)
        )

    def _propose(
        self, problem: Problem, state: State, point: Point
    ) -> tuple[Step, Any, Array, Array]:
        """Return the step, the model's state, the `work` done, and whether the step is a rescue's.

        The rescue's step is taken if one is pending, or else the model's.
        """
        method = self.method
        radius = partial(method.radius.size, state.radius)
        stationary = state.progress.stationary

        def solve() -> tuple[Step, Any, Array]:
            step, model, spent = method.model.step(state.model, problem, point, radius, stationary)
            for_radius = self._is_matrix_free and "product" in method.radius.needs
            return step, model, spent + work(products=for_radius)

        pending = method.rescue.pending(state.rescue)
        if pending is None:
            return *solve(), jnp.array(False)
        rescuing, step = pending
        return *cond(rescuing, lambda: (step, state.model, work()), solve), rescuing

    def _judge(
        self, problem: Problem, state: State, old: Point, new: Point, step: Step, rescued: Array
    ) -> Trial:
        """Compare the actual decrease with the predicted one. A NaN anywhere means rejection."""
        method = self.method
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
