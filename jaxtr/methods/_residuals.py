"""What `auto` runs on residuals: Gauss–Newton, in the forms that can be afforded.

Times are counted in products with `JᵀJ`. A form gets about as many as the next one would need, so
that a wrong guess costs a small factor at most.
"""

from dataclasses import replace

from jaxtr._driver.stage import PRODUCTS_PER_STEP, Stage, Stages
from jaxtr._linalg.factor import TINY
from jaxtr._problem.derivatives import count_residuals, jacobian_cost
from jaxtr._problem.problem import LONG_PROGRAM, MAX_DENSE_SIZE, Problem
from jaxtr._problem.samples import on_batch
from jaxtr.methods._long_runs import for_long_runs
from jaxtr.methods._newton import (
    DENSE_GAUSS_NEWTON,
    MATRIX_FREE_GAUSS_NEWTON,
    PLAIN_NEWTON,
    SPARSE_GAUSS_NEWTON,
)
from jaxtr.methods._sparse import AFFORDABLE, by_price, ever_pays
from jaxtr.parts import Method
from jaxtr.parts._fitting import DIGITS, FromOne, FullStepFirst, SmallFit
from jaxtr.parts.curvature import GaussNewton

# The entries that all of a dense path's intermediate values may have, for all variables at once.
MAX_DENSE_WORK = 2**30
# A Jacobian of this many entries takes 1 GiB in float64.
MAX_JACOBIAN_ENTRIES = 2**27
# Beyond this many variables, a dense factorisation is too slow to rescue a matrix-free run.
MAX_FACTORISED_SIZE = 1000
# A fit that suits Gauss–Newton ends in about `FEW_STEPS`, and seldom needs over `MANY_STEPS`.
FEW_STEPS, MANY_STEPS = 20, 100
# A self-scaled run takes about as long as this many products.
LONG_RUN = 2000

SMALL_FIT = replace(
    DENSE_GAUSS_NEWTON,
    model=SmallFit(GaussNewton(), FullStepFirst(), scaling=True),
    radius=FromOne(),
    digits=DIGITS,
)


def for_residuals(problem: Problem) -> Stages:
    """The Gauss–Newton stages for a problem; none if it is better solved as a plain objective.

    With `data`, the Jacobian of one batch must be small enough to factorise.
    """
    if ever_pays(problem):
        return by_price(problem, SPARSE_GAUSS_NEWTON, MATRIX_FREE_GAUSS_NEWTON)
    if problem.l1 is not None and problem.size > TINY:
        # A whole Jacobian is mostly of variables that stay at zero.
        return ()
    dense, free = DENSE_GAUSS_NEWTON, MATRIX_FREE_GAUSS_NEWTON
    batch = on_batch(problem)
    fits, small, price = dense_jacobian_fits(batch), _is_small(batch), _price(batch)
    if problem.data is not None and not (fits and small):
        return ()
    quasi_newton = for_long_runs(problem) if problem.size > TINY else None

    if (
        fits
        and small
        and quasi_newton is None
        and problem.l1 is None
        and _has_cheap_second_derivatives(batch)
    ):
        # Only the true curvature shows a saddle, or a minimum at which the Jacobian is singular.
        return Stage.of(SMALL_FIT), Stage(PLAIN_NEWTON, steps=0)
    if fits and (small or price <= AFFORDABLE):
        steps = MANY_STEPS if small else int(LONG_RUN / price)
        return (
            (Stage.of(dense),)
            if quasi_newton is None
            else (Stage(dense, steps), Stage.of(quasi_newton))
        )
    if problem.reverse_only:
        return ()
    if quasi_newton is not None:
        return _with_product_budget(free, LONG_RUN / 2), Stage.of(quasi_newton)
    if not fits or problem.size > MAX_FACTORISED_SIZE:
        return (Stage.of(free),)
    if FEW_STEPS * price < free.max_products:
        return _with_product_budget(free, FEW_STEPS * price), Stage.of(dense)
    return Stage.of(free), Stage(dense, steps=0)


def dense_jacobian_fits(problem: Problem) -> bool:
    """Whether a dense Jacobian fits in memory. To factorise one gathers it on one device."""
    size, rows = problem.size, count_residuals(problem)
    fits = jacobian_cost(problem)[0] * problem.cost <= MAX_DENSE_WORK
    fits &= max(rows, size) * size <= MAX_JACOBIAN_ENTRIES
    return fits and (size <= MAX_DENSE_SIZE or not problem.sharded)


def _is_small(problem: Problem) -> bool:
    """Whether there are few variables, and few rows too if each takes a pass of its own."""
    few_passes = jacobian_cost(problem)[0] <= 2 * AFFORDABLE or not problem.reverse_only
    return problem.size <= MAX_DENSE_SIZE and few_passes


def _price(problem: Problem) -> float:
    """A dense step's cost in products: the Jacobian, its QR factor, and a few shifted triangles."""
    size, rows = problem.size, count_residuals(problem)
    return (jacobian_cost(problem)[0] + size**2 * (rows / 4 + 2 * size) / max(problem.cost, 1)) / 2


def _has_cheap_second_derivatives(problem: Problem) -> bool:
    """Whether a second derivative in each variable can be had, as cheaply as a few Jacobians."""
    short = problem.operations <= LONG_PROGRAM and not problem.may_be_noisy
    return problem.order >= 2 and short and not jacobian_cost(problem)[1]


def _with_product_budget(method: Method, products: float) -> Stage:
    """A matrix-free stage that hands over after about so many products."""
    return Stage(replace(method, max_products=int(products)), int(products / PRODUCTS_PER_STEP))
