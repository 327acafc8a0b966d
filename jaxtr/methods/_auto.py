"""The default: a choice of methods by the problem's kind, size and cost."""

from dataclasses import dataclass, replace

from jaxtr._driver.stage import Stage, Stages
from jaxtr._linalg.factor import TINY
from jaxtr._problem.problem import LONG_PROGRAM, MAX_DENSE_SIZE, Problem
from jaxtr.methods._by_rows import by_rows
from jaxtr.methods._constrained import interior_point
from jaxtr.methods._long_runs import affordable_pairs, for_long_runs, is_cheap, limited_memory
from jaxtr.methods._newton import Choice, conic_lbfgs, conic_newton
from jaxtr.methods._residuals import MAX_DENSE_WORK, for_residuals
from jaxtr.methods._roots import for_roots
from jaxtr.methods._self_scaled import MAX_MEMORY, MIN_MEMORY
from jaxtr.methods._sparse import pays_at_once
from jaxtr.methods._working_set import on_working_set
from jaxtr.parts import Method
from jaxtr.parts.curvature import Curvature, Hessian, HessianProducts

# Quasi-Newton steps, after which a problem has shown that it is worth better curvature.
DENSE_HANDOVER, MATRIX_FREE_HANDOVER = 200, 600
# A dense Newton step that gains less than this share of what it predicts is refused: it has most
# often crossed into another valley.
DENSE_THRESHOLD = 0.1
# L-BFGS keeps at most `PAIR_ENTRIES / n` pairs, or each step would wait on main memory. It may keep
# `USEFUL_PAIRS` at any size.
PAIR_ENTRIES, USEFUL_PAIRS = 2**19, 7


def settle(method: Method | Choice, problem: Problem) -> Stages:
    """The stages to run on a problem, checked against it."""
    stages = method.choose(problem) if isinstance(method, Choice) else (Stage.of(method),)
    for stage in stages:
        stage.method.model.check(problem)
    return stages


def for_hops(method: Method | Choice, problem: Problem) -> Stage:
    """The one stage that makes the short, rough descents of a walk."""
    if isinstance(method, _Auto) and problem.residuals is None and not problem.has_constraints:
        return Stage.of(conic_lbfgs(memory=USEFUL_PAIRS))
    return settle(method, problem)[0]


@dataclass(frozen=True)
class _Auto(Choice):
    @property
    def takes_sparsity(self) -> bool:
        return True

    def choose(self, problem: Problem) -> Stages:
        if problem.has_constraints:
            return (Stage.of(interior_point(problem)),)
        if problem.seeks_root:
            return for_roots(problem)
        if problem.residuals is not None and (stages := for_residuals(problem)):
            return stages
        return *by_rows(problem), *on_working_set(problem), *_for_values(problem)


def _for_values(problem: Problem) -> Stages:
    """The stages for an objective with no constraints but bounds, whose residuals are of no use."""
    if problem.order >= 2 and pays_at_once(problem):
        return _sparse_newton(problem)
    if (quasi_newton := for_long_runs(problem)) is not None:
        return _long_run(problem, quasi_newton)
    if problem.order < 2:
        return (Stage.of(limited_memory(problem, _memory(problem))),)
    if _has_few_variables(problem) or (is_cheap(problem) and not _is_dense(problem)):
        return _newton(problem, third=True)
    newton, *reserve = _newton(problem)
    # The first stage may end in a valley that leads to infinity, so Newton may restart at `x0`.
    restarts = problem.gtol is not None and _is_dense(problem)
    return (
        _first_stage(problem, _certifying_curvature(problem)),
        newton._replace(restarts=restarts),
        *reserve,
    )


def _is_dense(problem: Problem) -> bool:
    return problem.size <= MAX_DENSE_SIZE and problem.size * problem.cost <= MAX_DENSE_WORK


def _has_few_variables(problem: Problem) -> bool:
    """Whether Newton's method should run from the start. With a `gtol`, that pays less often."""
    return problem.size <= (TINY if problem.gtol is None else 2)


def _handover(problem: Problem) -> int:
    return DENSE_HANDOVER if _is_dense(problem) else MATRIX_FREE_HANDOVER


def _first_stage(problem: Problem, curvature: Curvature | None) -> Stage:
    """Quasi-Newton steps, which finish easy problems and soon give up on the others."""
    method = replace(limited_memory(problem, _memory(problem)), patience=5)
    return Stage(method, _handover(problem), curvature=curvature)


def _certifying_curvature(problem: Problem) -> Curvature:
    """The curvature that checks a quasi-Newton stage. With a `gtol`, a few products often do."""
    whole = _is_dense(problem) if problem.gtol is None else problem.size <= TINY
    return Hessian() if whole else HessianProducts()


def _newton(problem: Problem, third: bool = False) -> Stages:
    """The stages of `conic_newton`, with a third derivative if `third` and one can be afforded.

    In a second stage, a third derivative would only add compile time.
    """
    third &= problem.order >= 3 and problem.operations <= LONG_PROGRAM
    dense = _is_dense(problem)
    form = dense if problem.structure is None else None
    own, *reserve = settle(conic_newton(dense=form, horizon=third, correction=third), problem)
    if dense:
        own = own._replace(method=replace(own.method, threshold=DENSE_THRESHOLD))
    return own, *reserve


def _sparse_newton(problem: Problem) -> Stages:
    own, *reserve = _newton(problem, third=is_cheap(problem))
    # It gets the steps of the first stage that it displaces: their sum sizes a stored history.
    displaced = 0 if is_cheap(problem) else _handover(problem)
    return own._replace(steps=own.steps + displaced), *reserve


def _long_run(problem: Problem, quasi_newton: Method) -> Stages:
    """The stages around a `quasi_newton` method, with Newton's in reserve for a run that stalls."""
    # The objective is costly, so with no `gtol` its own gradients must do for the certificate.
    certifier = (
        _certifying_curvature(problem) if problem.gtol is not None and problem.order >= 2 else None
    )
    stages: Stages = (Stage.of(quasi_newton)._replace(curvature=certifier),)
    # With `data` no other method goes first, since the matrix is learnt cheaply on a small sample.
    if problem.size > TINY and problem.data is None:
        stages = _first_stage(problem, certifier), *stages
    return stages if problem.order < 2 else (*stages, _newton(problem)[-1]._replace(steps=0))


def _memory(problem: Problem) -> int:
    """The L-BFGS memory: as many pairs as are affordable, but few where vectors are large."""
    most = min(MAX_MEMORY, problem.size // 4 + 4, PAIR_ENTRIES // problem.size)
    return max(min(affordable_pairs(problem), max(most, USEFUL_PAIRS)), MIN_MEMORY)


def auto() -> Choice:
    """The default, which chooses methods by the problem's kind, size, cost and sparsity."""
    return _Auto()
