"""Our own methods: conic Newton, its limited-memory sibling, and Gauss–Newton."""

from dataclasses import dataclass

from jaxtr._records.problem import Problem
from jaxtr.parts import Conic, Method
from jaxtr.parts.curvature import (
    GaussNewton,
    GaussNewtonProducts,
    Hessian,
    HessianProducts,
    LimitedMemoryBFGS,
)
from jaxtr.parts.horizon import AutodiffHorizon, Horizon, TaylorHorizon
from jaxtr.parts.radius import Interpolated
from jaxtr.parts.reference import Mo, Reference
from jaxtr.parts.subproblem import NearExact, QuasiNewton, TruncatedCG

MAX_DENSE_SIZE = 200


@dataclass(frozen=True)
class Choice:
    """A method that is settled only once the problem is known."""

    def choose(self, problem: Problem) -> tuple[Method, ...]:
        """The methods to run, one after the other."""
        raise NotImplementedError


@dataclass(frozen=True)
class BySize(Choice):
    """One method for small problems and another for the rest."""

    small: Method
    large: Method

    def choose(self, problem: Problem) -> tuple[Method, ...]:
        return (self.small if problem.size <= MAX_DENSE_SIZE else self.large,)


def _second_order(model: Conic, reference: Reference, radius: Interpolated) -> Method:
    return Method(model, reference, radius, max_rise=0.25, patience=5, max_steps=5000)


# Monotone: a fit that is allowed to get worse is more easily lost to a plateau.
DENSE_GAUSS_NEWTON, MATRIX_FREE_GAUSS_NEWTON = (
    _second_order(Conic(curvature, solver, scaling=True), Reference(), Interpolated())
    for curvature, solver in ((GaussNewton(), NearExact()), (GaussNewtonProducts(), TruncatedCG()))
)


def conic_newton(
    *,
    dense: bool | None = None,
    horizon: bool = True,
    nonmonotone: bool = True,
    correction: bool = True,
    scaling: bool = True,
) -> Method | Choice:
    """Newton's method on a conic model whose horizon comes from the third derivative.

    Args:
        dense: Form the Hessian and solve the subproblem nearly exactly, or else use its products
            in truncated CG. By default, dense up to 200 variables.
        horizon: Match the third derivative along each step.
        nonmonotone: Let the value rise, up to a running mean of past values.
        correction: Bend each step along the valley. Dense only.
        scaling: Undo the variables' units by the Hessian's diagonal, or an estimate of it.

    Returns:
        The method; a `Method`, whose parts can be replaced, if `dense` is given.
    """
    bend = AutodiffHorizon() if horizon else Horizon()
    rules = Mo() if nonmonotone else Reference(), Interpolated(initial=0.25)
    small = _second_order(Conic(Hessian(), NearExact(), bend, scaling, correction), *rules)
    large = _second_order(Conic(HessianProducts(), TruncatedCG(), bend, scaling), *rules)
    return BySize(small, large) if dense is None else small if dense else large


def conic_lbfgs(*, memory: int = 10) -> Method:
    """Limited-memory BFGS on the curvature of the secant conic. It needs gradients only.

    Args:
        memory: How many steps to remember. Each takes two vectors.
    """
    model = Conic(LimitedMemoryBFGS(memory), QuasiNewton(), TaylorHorizon())
    return Method(model, Mo(), Interpolated(initial=0.25, poor=0.0), max_rise=1.0, patience=30)


def gauss_newton(*, dense: bool | None = None) -> Method | Choice:
    """The Levenberg–Marquardt method in trust-region form (Moré 1978), for `least_squares`.

    Args:
        dense: Factorise the Jacobian by QR, or else use its products in truncated CG. By default,
            dense up to 200 variables.
    """
    small, large = DENSE_GAUSS_NEWTON, MATRIX_FREE_GAUSS_NEWTON
    return BySize(small, large) if dense is None else small if dense else large
