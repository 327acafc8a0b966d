"""Our own methods: conic Newton, its limited-memory sibling, and Gauss–Newton."""

from dataclasses import dataclass, replace

from jaxtr._driver.stage import Stage, Stages
from jaxtr._problem.problem import MAX_DENSE_SIZE, Problem
from jaxtr.methods._sparse import by_price
from jaxtr.parts import Conic, Method
from jaxtr.parts._geodesic import Geodesic
from jaxtr.parts.curvature import (
    GaussNewton,
    GaussNewtonProducts,
    Hessian,
    HessianProducts,
    LimitedMemoryBFGS,
)
from jaxtr.parts.curvature._sparse import SparseGaussNewton, SparseHessian
from jaxtr.parts.horizon import AutodiffHorizon, Horizon, TaylorHorizon
from jaxtr.parts.radius import Interpolated
from jaxtr.parts.reference import Mo, Reference
from jaxtr.parts.subproblem import NearExact, QuasiNewton, TruncatedCG

# A sparse factorisation is dear, so a step may miss this share of the best decrease.
ROUGH = 0.2
# The `latitude` of a method whose region is a ball, and of one that shapes it by a matrix.
NARROW, WIDE = 2.0**5, 2.0**10


@dataclass(frozen=True)
class Choice:
    """A method that is settled only once the problem is known."""

    @property
    def takes_sparsity(self) -> bool:
        """Whether it has use for a `Problem.structure`."""
        return False

    @property
    def takes_squares(self) -> bool:
        """Whether, for residuals, it wants the structure of `JᵀJ` and not that of the Hessian."""
        return True

    def choose(self, problem: Problem) -> Stages:
        """The stages to run, one after the other."""
        raise NotImplementedError


@dataclass(frozen=True)
class BySize(Choice):
    """One method for small problems, one for large ones, and one where sparsity pays."""

    small: Method
    large: Method

    @property
    def sparse(self) -> Method:
        """The method for sparse problems: `large`, with a factorisation in place of products."""
        if self.takes_squares:
            return SPARSE_GAUSS_NEWTON
        assert isinstance(self.large.model, Conic)
        model = replace(self.large.model, curvature=SparseHessian(), subproblem=NearExact(ROUGH))
        return replace(self.large, model=model)

    @property
    def takes_sparsity(self) -> bool:
        return True

    @property
    def takes_squares(self) -> bool:
        return not self.large.model.sees_saddles

    def choose(self, problem: Problem) -> Stages:
        if problem.size <= MAX_DENSE_SIZE and problem.structure is None:
            return (Stage.of(self.small),)
        return by_price(problem, self.sparse, self.large)


def _second_order(model: Conic, reference: Reference, radius: Interpolated) -> Method:
    # Newton's steps converge quickly, so five idle ones show a stall, and few need to go uphill.
    method = Method(model, reference, radius, max_rise=0.25, patience=5, max_steps=5000)
    return replace(method, latitude=WIDE if "factor" in model.provides else NARROW)


# Monotone: a fit that is allowed to get worse is more easily lost to a plateau.
DENSE_GAUSS_NEWTON, MATRIX_FREE_GAUSS_NEWTON = (
    _second_order(Conic(curvature, solver, scaling=True), Reference(), Interpolated())
    for curvature, solver in ((GaussNewton(), NearExact()), (GaussNewtonProducts(), TruncatedCG()))
)
# The first radius is so large that the full step is tried first.
SPARSE_GAUSS_NEWTON = _second_order(
    Geodesic(SparseGaussNewton(), NearExact(ROUGH), scaling=True), Reference(), Interpolated(1e6)
)
# Newton's method with no third derivative, which is the form that compiles soonest.
PLAIN_NEWTON = _second_order(
    Conic(Hessian(), NearExact(), scaling=True), Reference(), Interpolated(0.25)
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
            in truncated CG. By default, dense up to 200 variables, and beyond that sparse where
            that pays.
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
    radius = Interpolated(initial=0.25, poor=0.0)
    return Method(model, Mo(), radius, max_rise=1.0, patience=30, latitude=NARROW)


def gauss_newton(*, dense: bool | None = None) -> Method | Choice:
    """The Levenberg–Marquardt method in trust-region form (Moré 1978), for `least_squares`.

    Args:
        dense: Factorise the Jacobian by QR, or else use its products in truncated CG. By default,
            dense up to 200 variables, and beyond that sparse where that pays.
    """
    small, large = DENSE_GAUSS_NEWTON, MATRIX_FREE_GAUSS_NEWTON
    return BySize(small, large) if dense is None else small if dense else large
