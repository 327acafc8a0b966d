"""Methods for equalities and inequalities."""

from jaxtr._constrained.barrier import Barrier
from jaxtr._constrained.composite import Proportional
from jaxtr._constrained.correction import SecondOrderCorrection
from jaxtr._constrained.fletcher import Fletcher
from jaxtr._constrained.kkt.choice import kkt_solver
from jaxtr._problem.problem import MAX_DENSE_SIZE, Problem
from jaxtr.methods._newton import NARROW
from jaxtr.parts import Method
from jaxtr.parts.reference import ZhangHager


def interior_point(problem: Problem) -> Method:
    """The default under `eq` or `ineq`: a primal-dual barrier method.

    It uses the Hessian of the Lagrangian if there is one, and BFGS if not.
    """
    kkt, unknowns = kkt_solver(problem), problem.size + problem.rows
    # A large problem is mostly many small parts, and a step must be long enough to move them all.
    radius = 5.0 if unknowns <= MAX_DENSE_SIZE else 5 * (unknowns / 10) ** 0.5
    return Method(
        Barrier(problem.order >= 2, kkt),
        reference=ZhangHager(0.5),
        radius=Proportional(initial=radius),
        rescue=SecondOrderCorrection(kkt),
        patience=30,
        max_steps=3000,
        starts_over=problem.warm_start is not None,
        latitude=NARROW,
    )


def exact_penalty(
    radius: float = 0.1,
    penalty: float = 1.0,
    threshold: float = 0.1,
    weight: float = 0.75,
    grow: float = 1.2,
    shrink: float = 0.5,
) -> Method:
    """Yu and Yu's (2013) nonmonotone method for `eq(x) = 0`. It needs first derivatives only.

    Composite steps with BFGS curvature are judged by Fletcher's penalty function
    `ψ = f − λᵀc + σ ‖c‖²`, where `λ` are the least-squares multipliers.

    Args:
        radius: The first radius, `Δ₀`.
        penalty: The first `σ`.
        threshold: The least ratio `μ` at which a step is accepted.
        weight: The weight of the past in the Zhang–Hager mean of `ψ`.
        grow: After a success, the radius is at least this many lengths of the step.
        shrink: The radius after a rejection, as a share of the step's length.
    """
    return Method(
        Fletcher(penalty),
        reference=ZhangHager(weight),
        radius=Proportional(radius, grow, shrink, good=threshold, poor=threshold),
        threshold=threshold,
    )
