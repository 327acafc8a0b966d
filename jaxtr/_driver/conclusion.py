"""The end of a stage: certify its last point, take the verdict, and pick the point to return."""

from functools import partial

import jax.numpy as jnp
from jax import Array

from jaxtr._driver.stage import Stage, Stages
from jaxtr._driver.state import Outcome, State
from jaxtr._problem import orthants
from jaxtr._problem.problem import Problem
from jaxtr._problem.rounding import is_inert, is_tiny
from jaxtr._records.algebra import Algebra
from jaxtr._records.findings import Obstacle, Reason
from jaxtr._records.iteration import Point, work
from jaxtr._records.status import Status
from jaxtr._subproblems.quadratic import Factorisable, Quadratic
from jaxtr._termination import certificate, kkt, roots, saddles
from jaxtr._termination.certificate import Certificate, Examination
from jaxtr._termination.constants import MARGIN
from jaxtr._termination.decrement import Site
from jaxtr._termination.verdict import verdict
from jaxtr._xla.control import cond, select
from jaxtr.parts.curvature import Curvature


def conclude(stages: Stages, problem: Problem, state: State) -> tuple[Outcome, Array]:
    """End the first of these stages. Return its outcome, and whether a success is in doubt.

    The next stage goes on from a success that is in doubt: that of a tentative stage, or one at
    what may be a saddle, which a later stage would see and this one cannot.
    """
    outcome, best, stage = state.outcome, state.progress.best, stages[0]
    if problem.gtol is None and stage.method.model.algebra == Algebra.QUASI_NEWTON:
        outcome = outcome._replace(point=_before_excursion(problem, outcome, best))
    (problem, last), reason = orthants.entered(problem, outcome.point), outcome.reason
    own, *later = (each.method.model.sees_saddles for each in stages)
    at_rest = (reason >= Reason.TOLERANCE.value) & (reason <= Reason.NO_PROGRESS.value)
    first_value = state.progress.first[0] if state.progress.first else last.value
    site = Site(problem, last, stage.method.digits, first_value)

    hessian, computing = _borrowed_hessian(stage.curvature, problem, last, at_rest)
    if problem.seeks_root:
        found = _examined_as_root(stage, site, state, at_rest, is_last=not later)
    elif last.violation is None:
        found, outcome = _examined(stage, site, state, hessian, at_rest, is_last=not later)
    else:
        found = certificate.examine_constrained(site, at_rest)
        found, best, reason = _against_start(problem, found, outcome, best)
    status = verdict(last, problem.gtol, found.certificate, reason)
    status = jnp.where(outcome.running, status, outcome.status)
    success, evidence = status == Status.CONVERGED.value, found.certificate
    if problem.has_relu and last.violation is None:
        # For the message: each of a network's many kinks is too slight for the probes to see.
        obstacle = jnp.where(success, evidence.obstacle, Obstacle.KINK.value)
        evidence = evidence._replace(obstacle=obstacle)

    doubt, looking = success & stage.is_tentative, work()
    if any(later) and not own and not problem.seeks_root:
        doubt, looking = _may_be_saddle(site, outcome, hessian, success)
    return outcome._replace(
        point=select(success, outcome.point._replace(extra=None), best),
        status=status,
        work=outcome.work + computing + found.work + looking,
        certificate=evidence,
    ), doubt


def _before_excursion(problem: Problem, outcome: Outcome, best: Point) -> Point:
    """The point to certify: the last, or the best if a nonmonotone run stopped just above it."""
    last, noise = outcome.point, 0 if outcome.noise is None else outcome.noise.level
    if last.extra is not None:
        return last
    above = last.value - best.value > MARGIN * problem.eps * jnp.abs(last.value) + noise
    beside = is_tiny(problem, last.x, best.x - last.x, 0.25)
    return select(above & beside, best, last)


def _examined(
    stage: Stage, site: Site, state: State, hessian: Quadratic | None, wanted: Array, is_last: bool
) -> tuple[Examination, Outcome]:
    """Certify a point that has no constraints but bounds, and note the variables with no effect."""
    problem, point, outcome, model = site.problem, site.point, state.outcome, stage.method.model
    if outcome.inert is not None and model.algebra == Algebra.DENSE:
        matrix, _ = model.quadratic(state.model, problem, point)
        if isinstance(matrix, Factorisable):
            inert = is_inert(problem, point, jnp.sqrt(jnp.abs(matrix.diagonal)))
            outcome = outcome._replace(inert=jnp.where(outcome.nit > 0, inert, outcome.inert))
    if problem.gtol is not None:
        return Examination(Certificate.blank(point.value), work()), outcome
    quadratic, spent = hessian, work()
    # An exact fit of complex data has a Hessian of NaN, but a good gradient.
    if hessian is None and not (problem.takes_modulus and model.sees_saddles):
        quadratic, spent = model.quadratic(state.model, problem, point)
    if is_last or (outcome.noise is not None and hessian is None):
        found = certificate.examine(site, quadratic, wanted, outcome.noise)
    else:
        found = certificate.examine_briefly(site, quadratic, wanted, strictly=hessian is not None)
    return found._replace(work=found.work + spent), outcome


def _examined_as_root(
    stage: Stage, site: Site, state: State, wanted: Array, is_last: bool
) -> Examination:
    """Certify a root. Only the last stage may report that there is none, which ends the solve."""
    if not is_last and site.problem.gtol is not None:
        return Examination(Certificate.blank(site.point.value), work())
    if not is_last:
        # Noise is left to a later stage, unless this one would first go back to the start.
        return roots.examine(site, wanted, admits_noise=stage.restarts)
    model, hessian, spent = stage.method.model, None, work()
    # At a minimum that is no root the Jacobian is singular, so `JᵀJ` cannot certify it.
    if model.sees_saddles:
        hessian, spent = model.quadratic(state.model, site.problem, site.point)
    found = roots.examine_fully(site, hessian, wanted)
    return found._replace(work=found.work + spent)


def _borrowed_hessian(
    curvature: Curvature | None, problem: Problem, point: Point, wanted: Array
) -> tuple[Quadratic | None, Array]:
    """Evaluate the curvature that a stage borrows from a later one, if any, and give the `work`."""
    if curvature is None:
        return None, work()
    blank = curvature.init(problem, point)
    state, spent = cond(
        wanted, lambda: curvature.refresh(blank, problem, point), lambda: (blank, work())
    )
    quadratic, more = curvature.quadratic(state, problem, point)
    return quadratic, spent + more


def _against_start(
    problem: Problem, found: Examination, outcome: Outcome, best: Point
) -> tuple[Examination, Point, Array]:
    """Compare a constrained run with its start. Return the examination, best point and reason.

    If the start is feasible and better, it becomes the best point, and the problem is then called
    neither infeasible nor unbounded. A last point that is clearly above it is not certified.
    """
    start, undercuts, better = kkt.against_start(problem, outcome.point, best)
    better &= outcome.running
    obstacle = found.certificate.obstacle
    refuted = undercuts | (better & (obstacle == Obstacle.INFEASIBLE.value))
    obstacle = jnp.where(refuted, Obstacle.ABOVE_START.value, obstacle)
    diverged = better & (outcome.reason == Reason.DIVERGED.value)
    spent = found.work + problem.gradient_work
    return (
        Examination(found.certificate._replace(obstacle=obstacle), spent),
        select(better, start, best),
        jnp.where(diverged, Reason.NO_PROGRESS.value, outcome.reason),
    )


def _may_be_saddle(
    site: Site, outcome: Outcome, hessian: Quadratic | None, success: Array
) -> tuple[Array, Array]:
    """Return whether a later stage should check a success for a saddle, and the `work` done."""
    problem, point = site.problem, site.point
    # A cross-entropy that has rounded to zero is as low as it can be.
    success &= ~((point.value == 0) & (point.optimality > 0))
    # A start or a ridge that is exactly level gives a gradient method nothing to go by.
    doubt = success & ((outcome.naccept == 0) | saddles.is_on_a_ridge(problem, point))
    if hessian is None:
        return doubt, work()
    look = partial(saddles.has_negative_curvature, problem, point, hessian)
    return cond(success & ~doubt, look, lambda: (doubt, work()))
