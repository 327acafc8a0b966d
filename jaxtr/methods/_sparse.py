"""When a sparse factorisation takes over from conjugate gradients.

The price of a factorisation, counted in products, is known from the pattern. The products that a
step of conjugate gradients takes are not known, so that method goes first, for as long as it has
been the cheaper.
"""

from dataclasses import replace

from jaxtr._driver.stage import HEAD_START, Stage, Stages
from jaxtr._problem.problem import Problem
from jaxtr.parts import Conic, Method
from jaxtr.parts.horizon import Horizon
from jaxtr.parts.subproblem import TruncatedCG

# For one step, conjugate gradients often take `AFFORDABLE` products, and at most `LONGEST`.
AFFORDABLE, LONGEST = 300, TruncatedCG().max_products
# Each product passes information along one link of the variables' graph. Unless most variables have
# residuals of their own, it must cross the graph about this many times.
CROSSINGS = 20
# An epsilon above this means float32. Its products can miss a direction of low curvature that the
# host's factor, in float64, resolves.
SINGLE = 1e-10


def by_price(problem: Problem, sparse: Method, free: Method) -> Stages:
    """The matrix-free method, the sparse one, or the first and then the second."""
    if not ever_pays(problem):
        return (Stage.of(free),)
    structure, price = problem.structure, _price(problem)
    # A fit that ties its variables only to each other, as a pose graph does, is ill-conditioned.
    floating = structure.squares and not structure.anchored
    floating = floating and (price <= AFFORDABLE or price <= CROSSINGS * structure.depth)
    if structure.required or problem.reverse_only or floating:
        return (Stage.of(sparse),)
    assert isinstance(free.model, Conic) and isinstance(sparse.model, Conic)
    brief = replace(free.model, subproblem=TruncatedCG(min(int(HEAD_START * price), LONGEST)))
    # In a second stage, a third derivative adds to the compile time and saves no run time.
    plain = replace(sparse.model, horizon=Horizon())
    return (
        Stage(
            replace(free, model=brief), free.max_steps, is_tentative=problem.eps > SINGLE
        ).at_pace(price),
        Stage(replace(sparse, model=plain, max_products=2 * free.max_products), steps=0),
    )


def pays_at_once(problem: Problem) -> bool:
    """Whether a sparse step is so cheap that no other kind of method is worth trying first."""
    return _price(problem) <= AFFORDABLE


def ever_pays(problem: Problem) -> bool:
    """Whether a sparse step can cost less than a matrix-free one."""
    return _price(problem) <= LONGEST


def _price(problem: Problem) -> float:
    """A sparse step's cost in products: infinite with no structure, zero if the caller insists."""
    if problem.structure is None:
        return float("inf")
    return 0 if problem.structure.required else problem.structure.price(problem.cost)
