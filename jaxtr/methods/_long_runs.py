"""What `auto` runs on an objective that costs more than learning its curvature does."""

from dataclasses import replace

from jaxtr._linalg.factor import TINY
from jaxtr._problem.problem import Problem
from jaxtr.methods._newton import conic_lbfgs
from jaxtr.methods._self_scaled import MAX_MATRIX_SIZE, longest_memory, self_scaled
from jaxtr.parts import Conic, Method
from jaxtr.parts.curvature._limited_memory import LongMemoryBFGS

# With fewer computed entries than this for each variable, a quasi-Newton step's own vector work
# outweighs the objective. An iteration of conjugate gradients has far less.
CHEAP = 30
# Below this cost a whole Hessian takes about a millisecond, and Newton's method is the surer way.
COSTLY = 10**6
# The entries that a quasi-Newton matrix may have for each one that the objective computes. At
# `BRIEF_ALLOWANCE`, a step costs about as much as its gradient. A run that wants every digit is
# long enough to repay `LONG_ALLOWANCE`, or `LARGE_ALLOWANCE` beyond the order `LARGE`, where no
# cache holds the matrix.
BRIEF_ALLOWANCE, LONG_ALLOWANCE, LARGE_ALLOWANCE = 2, 32, 8
LARGE = 2048
# Fewer pairs than this do no better than Newton's method with conjugate gradients.
LONG_MEMORY = 32


def is_cheap(problem: Problem) -> bool:
    """Whether the objective costs no more than a few operations on vectors."""
    return problem.cost < CHEAP * problem.size


def affordable_pairs(problem: Problem) -> int:
    """How many L-BFGS pairs cost a fraction of an evaluation."""
    return int(problem.cost / problem.size / 3)


def limited_memory(problem: Problem, memory: int) -> Method:
    """`conic_lbfgs`, which with a long `memory` also learns each variable's scale."""
    method = conic_lbfgs(memory=memory)
    # Under an L1 term the free variables keep changing, and their scales are not learnt.
    if memory < LONG_MEMORY or problem.precondition is not None or problem.l1 is not None:
        return method
    assert isinstance(method.model, Conic)
    return replace(method, model=replace(method.model, curvature=LongMemoryBFGS(memory)))


def for_long_runs(problem: Problem) -> Method | None:
    """A self-scaled method, or else L-BFGS with a long memory; `None` if neither would pay."""
    size, cost = problem.size, problem.cost
    # Given a preconditioner, neither of these does better than the other methods.
    if size * cost < COSTLY or is_cheap(problem) or problem.precondition is not None:
        return None
    # A ReLU network ends on kinks with few digits, so its run is too short to repay a large matrix.
    is_long = problem.gtol is None and not problem.has_relu
    allowance = (
        BRIEF_ALLOWANCE if not is_long else LONG_ALLOWANCE if size <= LARGE else LARGE_ALLOWANCE
    )
    memory = min(affordable_pairs(problem), longest_memory(size))
    if size <= MAX_MATRIX_SIZE and size**2 <= allowance * cost:
        method = self_scaled(dense=True)
    elif is_long and memory >= LONG_MEMORY:
        method = limited_memory(problem, memory)
    else:
        return None
    assert isinstance(method, Method)
    # Few variables converge faster than linearly, so the last step gains most of the other digits.
    digits = 0.6 if size <= TINY else 0.75
    patience = min(method.patience, max(size, 5))
    return replace(method, patience=patience, digits=digits)
