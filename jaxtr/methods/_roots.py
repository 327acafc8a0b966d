"""What `auto` runs on equations: Newton's method if they are square, and then least squares."""

from jaxtr._driver.stage import Stage, Stages
from jaxtr._problem.derivatives import count_residuals
from jaxtr._problem.problem import MAX_DENSE_SIZE, Problem
from jaxtr._roots.newton import FIRST_RADIUS, Newton
from jaxtr._roots.solvers import GMRES, DenseLU, JacobianSolver, SparseLU
from jaxtr.methods._newton import (
    DENSE_GAUSS_NEWTON,
    MATRIX_FREE_GAUSS_NEWTON,
    PLAIN_NEWTON,
    SPARSE_GAUSS_NEWTON,
    WIDE,
)
from jaxtr.methods._residuals import MAX_FACTORISED_SIZE, dense_jacobian_fits
from jaxtr.methods._sparse import ever_pays
from jaxtr.parts import Method
from jaxtr.parts.radius import Classic

# At a double root at zero, each step gains one bit, and float64 wants a hundred.
NEWTON_STEPS = 200
# A dense factor of this order takes a few seconds.
MAX_ELIMINATED = 4096
# A few short runs of GMRES cost less than a dense factor. With no other choice, it gets more.
BRIEF_GMRES, LONG_GMRES = GMRES(1e-3, 0.1, restarts=3), GMRES(1e-3, 0.9, restarts=50)


def for_roots(problem: Problem) -> Stages:
    """Newton's stages, and then least squares, which can go on where the Jacobian is singular."""
    newton = (Stage.of(_newton(solver)) for solver in jacobian_solvers(problem))
    *stages, squares = *newton, Stage.of(_least_squares(problem))
    # Newton's steps may have left the basin of a root that descent from `x0` would reach.
    stages.append(squares._replace(restarts=bool(stages)))
    if problem.order >= 2 and problem.size <= MAX_DENSE_SIZE and dense_jacobian_fits(problem):
        # Only the true curvature tells a minimum of the residual from a saddle.
        stages.append(Stage(PLAIN_NEWTON, steps=0))
    return tuple(stages)


def jacobian_solvers(problem: Problem) -> tuple[JacobianSolver, ...]:
    """The solvers worth trying, cheapest first and surest last; none for a non-square system."""
    if count_residuals(problem) != problem.size:
        return ()
    if ever_pays(problem):
        return (SparseLU(),)
    if problem.reverse_only or (problem.size <= MAX_DENSE_SIZE and dense_jacobian_fits(problem)):
        return (DenseLU(),)
    if problem.size <= MAX_ELIMINATED and dense_jacobian_fits(problem):
        return BRIEF_GMRES, DenseLU()
    return (LONG_GMRES,)


def _newton(solver: JacobianSolver) -> Method:
    radius = Classic(initial=FIRST_RADIUS, grow=4.0, good=0.6)
    return Method(Newton(solver), radius=radius, patience=5, max_steps=NEWTON_STEPS, latitude=WIDE)


def _least_squares(problem: Problem) -> Method:
    if ever_pays(problem):
        return SPARSE_GAUSS_NEWTON
    if problem.reverse_only or (
        problem.size <= MAX_FACTORISED_SIZE and dense_jacobian_fits(problem)
    ):
        return DENSE_GAUSS_NEWTON
    return MATRIX_FREE_GAUSS_NEWTON
