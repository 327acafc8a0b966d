"""The default: a choice of methods by the problem's kind, size and cost."""

from dataclasses import dataclass, replace

from jaxtr.methods._constrained import interior_point
from jaxtr.methods._newton import (
    MAX_DENSE_SIZE,
    Choice,
    conic_lbfgs,
    conic_newton,
    gauss_newton,
)
from jaxtr.parts import Method
from jaxtr.parts._problem import Problem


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
        if problem.residuals is not None:
            return settle(gauss_newton(), problem)
        quasi_newton = conic_lbfgs(memory=_memory(problem))
        if problem.order < 2:
            return (quasi_newton,)
        third = problem.order >= 3
        newton = settle(conic_newton(horizon=third, correction=third), problem)
        if problem.size <= 2 or (problem.gtol is None and problem.size <= 16):
            return newton
        budget = 200 if problem.size <= MAX_DENSE_SIZE else 600
        return replace(quasi_newton, max_steps=budget, patience=5), *newton


def _memory(problem: Problem) -> int:
    """As many pairs as cost a fraction of an evaluation, but few where vectors are large."""
    affordable = int(problem.cost / problem.size / 3)
    most = max(min(100, problem.size // 2 + 4, 2**19 // problem.size), 8)
    return min(max(affordable, 4), most)


def auto() -> Choice:
    """The default, which chooses by the problem."""
    return _Auto()
