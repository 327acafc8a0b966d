"""The end of a stage: certify its last point, take the verdict, and pick the point to return."""

import jax.numpy as jnp
from jax import Array

from jaxtr._driver.stage import Stage
from jaxtr._driver.state import Outcome, State
from jaxtr._problem.problem import Problem
from jaxtr._problem.rounding import is_inert
from jaxtr._records.findings import Obstacle, Reason
from jaxtr._records.iteration import Point, work
from jaxtr._records.status import Status
from jaxtr._subproblems.quadratic import Factorisable, Quadratic
from jaxtr._termination import kkt, saddles
from jaxtr._termination.certificate import Certificate, Examination, examine, examine_constrained
from jaxtr._termination.constants import DEVIATIONS
from jaxtr._termination.decrement import Site
from jaxtr._termination.verdict import verdict
from jaxtr._xla.control import cond, select
from jaxtr.parts.curvature import Curvature


def conclude(
    stage: Stage, problem: Problem, state: State, doubts_saddles: bool = False
) -> tuple[Outcome, Array | bool]:
    """Return the outcome and, if it `doubts_saddles`, whether its success may be at one."""
    outcome, best = state.outcome, state.progress.best
    last, reason = outcome.point, outcome.reason
    at_rest = (reason >= Reason.TOLERANCE.value) & (reason <= Reason.NO_PROGRESS.value)
    # Only a Hessian can vouch for a run that was still moving when its budget ended.
    wanted = at_rest | ((reason == Reason.BUDGET.value) & stage.method.model.sees_saddles)
    first_value = state.progress.first[0] if state.progress.first else last.value
    site = Site(problem, last, stage.method.digits, first_value)

    if last.violation is None:
        found, outcome = _examined(stage, site, state, wanted)
    else:
        found = examine_constrained(site, wanted)
        found, best, reason = _against_start(problem, found, outcome, best)
    status = verdict(last, problem.gtol, found.certificate, reason)
    status = jnp.where(outcome.running, status, outcome.status)
    success = status == Status.CONVERGED.value

    doubt, looking = (
        _may_be_saddle(stage, site, found, outcome, success) if doubts_saddles else (False, 0)
    )
    return outcome._replace(
        point=select(success, last._replace(extra=None), best),
        status=status,
        work=outcome.work + found.work + looking,
        certificate=found.certificate,
    ), doubt


def _examined(stage: Stage, site: Site, state: State, wanted: Array) -> tuple[Examination, Outcome]:
    """Certify a point that has no constraints but bounds, and note the variables with no effect."""
    problem, point, outcome = site.problem, site.point, state.outcome
    quadratic, spent = stage.method.model.quadratic(state.model, problem, point)
    if outcome.inert is not None and isinstance(quadratic, Factorisable):
        inert = is_inert(problem, point, jnp.sqrt(jnp.abs(quadratic.diagonal)))
        outcome = outcome._replace(inert=jnp.where(outcome.nit > 0, inert, outcome.inert))
    if problem.gtol is not None:
        return Examination(Certificate.blank(point.value), work()), outcome
    if stage.curvature is not None:
        quadratic, spent = _computed(stage.curvature, problem, point, wanted)
    noise = outcome.noise
    known = None if noise is None else (noise.level / DEVIATIONS, noise.suspect)
    found = examine(site, quadratic, wanted, known)
    return found._replace(work=found.work + spent), outcome


def _computed(
    curvature: Curvature, problem: Problem, point: Point, wanted: Array | bool
) -> tuple[Quadratic, Array]:
    blank = curvature.init(problem, point)
    state, spent = cond(
        wanted, lambda: curvature.refresh(blank, problem, point), lambda: (blank, work())
    )
    quadratic, more = curvature.quadratic(state, problem, point)
    return quadratic, spent + more


def _against_start(
    problem: Problem, found: Examination, outcome: Outcome, best: Point
) -> tuple[Examination, Point, Array]:
    """No solve returns a worse point than a feasible start, nor then blames the problem."""
    start, undercuts, better = kkt.against_start(problem, outcome.point, best)
    better &= outcome.running
    obstacle = found.certificate.obstacle
    refuted = undercuts | (better & (obstacle == Obstacle.INFEASIBLE.value))
    obstacle = jnp.where(refuted, Obstacle.ABOVE_START.value, obstacle)
    diverged = better & (outcome.reason == Reason.DIVERGED.value)
    spent = found.work + work(problem.values_per_gradient, 1)
    return (
        Examination(found.certificate._replace(obstacle=obstacle), spent),
        select(better, start, best),
        jnp.where(diverged, Reason.NO_PROGRESS.value, outcome.reason),
    )


def _may_be_saddle(
    stage: Stage, site: Site, found: Examination, outcome: Outcome, success: Array
) -> tuple[Array, Array]:
    problem, point = site.problem, site.point
    # A cross-entropy that has rounded to zero is as low as it can be.
    success &= ~((point.value == 0) & (point.optimality > 0))
    # A start or a ridge that is exactly level gives a gradient method nothing to go by.
    is_level = saddles.has_zero_slope if found.decrement is None else saddles.is_held_on_a_ridge
    doubt = success & ((outcome.naccept == 0) | is_level(problem, point))
    if found.decrement is not None:
        return doubt | (success & found.decrement.concave), work()
    if (curvature := stage.curvature) is None:
        return doubt, work()

    def look() -> tuple[Array, Array]:
        quadratic, spent = _computed(curvature, problem, point, True)
        concave, more = saddles.curves_down(problem, point, quadratic)
        return concave, spent + more

    return cond(success & ~doubt, look, lambda: (doubt, work()))
