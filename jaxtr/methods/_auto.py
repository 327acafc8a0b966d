"""The default: a choice of methods by the problem's kind, size and cost."""

from dataclasses import dataclass, replace

from jaxtr._linalg.factor import TINY
from jaxtr._records.problem import LONG_PROGRAM, MAX_DENSE_SIZE, Problem
from jaxtr.methods._constrained import interior_point
from jaxtr.methods._long_runs import CHEAP, affordable_pairs, for_long_runs, limited_memory
from jaxtr.methods._newton import Choice, conic_newton
from jaxtr.methods._residuals import MAX_DENSE_WORK, for_residuals
from jaxtr.methods._self_scaled import MAX_MEMORY
from jaxtr.methods._sparse import pays_at_once
from jaxtr.parts import Method

# Quasi-Newton steps, after which a problem has shown that it is worth better curvature.
DENSE_HANDOVER, MATRIX_FREE_HANDOVER = 200, 600


def settle(method: Method | Choice, problem: Problem) -> tuple[Method, ...]:
    """The methods to run on a problem, checked against it."""
    methods = method.choose(problem) if isinstance(method, Choice) else (method,)
    for each in methods:
        each.model.check(problem)
    return methods


@dataclass(frozen=True)
class _Auto(Choice):
    @property
    def takes_sparsity(self) -> bool:
        return True

    def choose(self, problem: Problem) -> tuple[Method, ...]:
        if problem.eq is not None or problem.ineq is not None:
            return (interior_point(problem),)
        if problem.residuals is not None and (methods := for_residuals(problem)):
            return methods
        return _for_value(problem)


def _for_value(problem: Problem) -> tuple[Method, ...]:
    dense = problem.size <= MAX_DENSE_SIZE and problem.size * problem.cost <= MAX_DENSE_WORK
    quasi_newton = limited_memory(problem, _memory(problem))
    handover = DENSE_HANDOVER if dense else MATRIX_FREE_HANDOVER
    first = replace(quasi_newton, max_steps=handover, patience=5)

    def newton(third: bool = False) -> tuple[Method, ...]:
        form = dense if problem.structure is None else None
        return settle(conic_newton(dense=form, horizon=third, correction=third), problem)

    third = problem.order >= 3 and problem.operations <= LONG_PROGRAM
    if problem.order >= 2 and pays_at_once(problem):
        cheap = problem.cost < CHEAP * problem.size
        own, *reserve = newton(third and cheap)
        # It gets the steps of the method that it displaces: their sum sizes a stored history.
        return replace(own, max_steps=own.max_steps + (0 if cheap else handover)), *reserve
    if (learner := for_long_runs(problem)) is not None:
        legs = (learner,) if problem.size <= TINY else (first, learner)
        return legs if problem.order < 2 else (*legs, replace(newton()[-1], max_steps=0))
    if problem.order < 2:
        return (quasi_newton,)
    # With so few variables a Hessian is cheap, and more so when every digit is wanted.
    few = problem.size <= (2 if problem.gtol is not None else TINY)
    if few or (not dense and problem.cost < CHEAP * problem.size):
        return newton(third)
    # In a second leg, a third derivative adds to the compile time and saves no run time.
    second, *rest = newton()
    return first, replace(second, starts_over=dense and problem.gtol is not None), *rest


def _memory(problem: Problem) -> int:
    """As many pairs as are affordable, but few where vectors are large."""
    most = min(MAX_MEMORY, problem.size // 4 + 4, 2**19 // problem.size)
    return max(min(affordable_pairs(problem), max(most, 7)), 4)


def auto() -> Choice:
    """The default, which chooses by the problem."""
    return _Auto()
