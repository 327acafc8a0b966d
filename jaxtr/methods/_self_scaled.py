"""The self-scaled quasi-Newton method, for long runs on costly objectives."""

from dataclasses import dataclass

from jaxtr._driver.stage import Stage, Stages
from jaxtr._problem.problem import Problem
from jaxtr.methods._newton import NARROW, Choice, conic_lbfgs
from jaxtr.parts import Conic, Method
from jaxtr.parts.curvature import SelfScaled
from jaxtr.parts.horizon import TaylorHorizon
from jaxtr.parts.radius import Interpolated
from jaxtr.parts.subproblem import QuasiNewton

# At this order the matrix takes 512 MiB in float64.
MAX_MATRIX_SIZE = 8192
# Fewer pairs do little better than gradient descent, and more gain too little for their time.
MIN_MEMORY, MAX_MEMORY = 4, 128


def longest_memory(size: int) -> int:
    """How many pairs to keep in place of the matrix: as many as fit where the largest one does."""
    return max(min(MAX_MATRIX_SIZE**2 // (2 * size), MAX_MEMORY), MIN_MEMORY)


@dataclass(frozen=True)
class _MatrixOrMemory(Choice):
    dense: Method

    def choose(self, problem: Problem) -> Stages:
        if problem.size <= MAX_MATRIX_SIZE:
            return (Stage.of(self.dense),)
        return (Stage.of(conic_lbfgs(memory=longest_memory(problem.size))),)


def self_scaled(*, broyden: bool = True, dense: bool | None = None) -> Method | Choice:
    """Self-scaled Broyden or BFGS updates (Al-Baali 1998). It needs gradients only.

    It trains physics-informed networks to several more digits than L-BFGS does.

    Args:
        broyden: Choose the member of the Broyden family at each step, or else keep to BFGS.
        dense: Keep an `n × n` matrix, or else be `conic_lbfgs` with a long memory. By default,
            dense up to 8,192 variables.

    Returns:
        The method; a `Method`, whose parts can be replaced, if `dense` is given.
    """
    if dense is False:
        return conic_lbfgs(memory=MAX_MEMORY)
    # Scaling only ever lengthens the steps, so the region is kept tight, and the run monotone.
    radius = Interpolated(initial=0.25, poor=0.25, good=0.75)
    model = Conic(SelfScaled(broyden), QuasiNewton(), TaylorHorizon())
    method = Method(model, radius=radius, patience=30, latitude=NARROW)
    return method if dense else _MatrixOrMemory(method)
