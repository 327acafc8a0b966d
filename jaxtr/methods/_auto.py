"""The default: a choice of methods by the problem's kind, size and cost."""

from dataclasses import dataclass, replace

from jaxtr._linalg.factor import TINY
from jaxtr._records.problem import Problem
from jaxtr.methods._constrained import interior_point
from jaxtr.methods._newton import MAX_DENSE_SIZE, Choice, conic_lbfgs, conic_newton, gauss_newton
from jaxtr.parts import Method

# Quasi-Newton steps, after which a problem has shown that it is worth exact curvature.
DENSE_HANDOVER, MATRIX_FREE_HANDOVER = 200, 600
# With fewer computed entries than this for each variable, a quasi-Newton step's own vector work
# outweighs the objective. An iteration of conjugate gradients has far less.
CHEAP = 30
# The third derivative of a program with more operations takes too long to compile.
LONG_PROGRAM = 500
# The entries that all of a dense path's intermediate values may have, for all variables at once.
MAX_DENSE_WORK = 2**30


def settle(method: Method | Choice, problem: Problem) -> tuple[Method, ...]:
    """The methods to run on a problem, checked against it."""
    methods = method.choose(problem) if isinstance(method, Choice) else (method,)
    for each in methods:
        each.model.check(problem)
    return methods


@dataclass(frozen=True)
class _Auto(Choice):
    def choose(self, problem: Problem) -> tuple[Method, ...]:
        if problem.eq is not None or problem.ineq is not None:
            return (interior_point(exact=problem.order >= 2),)
        dense = problem.size <= MAX_DENSE_SIZE and problem.size * problem.cost <= MAX_DENSE_WORK
        if problem.residuals is not None and not problem.reverse_only:
            return settle(gauss_newton(dense=dense), problem)
        quasi_newton = conic_lbfgs(memory=_memory(problem))
        if problem.order < 2:
            return (quasi_newton,)
        # With so few variables a Hessian is cheap, and more so when every digit is wanted.
        few = problem.size <= (2 if problem.gtol is not None else TINY)
        alone = few or (not dense and problem.cost < CHEAP * problem.size)
        # In a second leg, a third derivative adds to the compile time and saves no run time.
        third = alone and problem.order >= 3 and problem.operations <= LONG_PROGRAM
        (newton,) = settle(conic_newton(dense=dense, horizon=third, correction=third), problem)
        if alone:
            return (newton,)
        handover = DENSE_HANDOVER if dense else MATRIX_FREE_HANDOVER
        return (
            replace(quasi_newton, max_steps=handover, patience=5),
            replace(newton, starts_over=dense and problem.gtol is not None),
        )


def _memory(problem: Problem) -> int:
    """As many pairs as cost a fraction of an evaluation, but few where vectors are large."""
    affordable = int(problem.cost / problem.size / 3)
    most = min(80, problem.size // 4 + 4, 2**19 // problem.size)
    return max(min(affordable, max(most, 7)), 4)


def auto() -> Choice:
    """The default, which chooses by the problem."""
    return _Auto()
