"""The barrier method's rules for changing `μ`, restoring feasibility, and landing on a bound."""

import jax.numpy as jnp
from jax import Array

from jaxtr._constrained.direct import ENDGAME, Direct
from jaxtr._constrained.interior import Interior, distances, limits
from jaxtr._linalg.vectors import max_norm, norm
from jaxtr._problem.problem import Problem
from jaxtr._xla.control import select
from jaxtr._xla.reductions import total

# After a direct step, a barrier problem counts as solved at an error of this many times `μ`.
DIRECT_TOLERANCE = 10
# Each bound adds `μ` to the distance from the answer. With more bounds than this, `μ` falls more
# slowly, or the next step would be so long that it ran into them.
MANY_BOUNDS = 100
# `μ` is multiplied by its square root, or by this if less, since a large `μ` would hardly fall.
LEAST_FALL = 0.2
# Near a solution, `μ` is this many times the error squared: enough to let the active set change.
BARRIER_PER_SQUARED_ERROR = 1e-5
# A direct step is jammed if the bounds leave less than this share of it.
JAMMED = 0.1
# Restoration begins when the normal step can remove less than this share of the violation.
LEAST_PROGRESS = 0.01
# Restoration is slow along curved constraints, so the radius limits the normal step in that test
# only once it is below `COLLAPSED`. Until then the step may be `FAR` long, and only a point that is
# pinned to its bounds is blocked.
COLLAPSED, FAR = 0.03, 1e5
# Restoration ends when this share of the violation is left.
RESTORED = 0.5
# A variable may land on a bound that is nearer than this share of its size.
LANDING_GAP = 1e-5
# To land, the barrier's curvature in that variable must be this many times the Hessian's.
LANDING_CURVATURE = 1e3


def with_next_barrier(
    problem: Problem, here: Interior, direct: Direct, newton: Array, exhausted: Array
) -> Interior:
    """Lower `μ` superlinearly (Wächter and Biegler 2006) if its barrier problem is solved.

    `exhausted` says that the last step promised no useful decrease, which counts as solved. `μ`
    stays while the constraints are far away, or the point would be pinned against its bounds. After
    a composite step, `newton` is the shortest step to the linearised constraints.
    """
    barrier, violation = here.barrier, max_norm(here.residual)
    pull = jnp.sum((here.duals - barrier) * here.rates, axis=0)
    centred = max_norm(jnp.where(jnp.isinf(here.gaps), 0, here.duals - barrier))
    error = jnp.maximum(jnp.maximum(max_norm(here.stationarity - pull), centred), violation)
    solved = error <= jnp.where(direct.usable, DIRECT_TOLERANCE * barrier, barrier)
    within_reach = jnp.where(direct.usable, direct.fraction >= 0.5, max_norm(newton) <= 0.5)
    share = jnp.minimum(
        LEAST_FALL, jnp.sqrt(barrier * jnp.maximum(here.bound_count / MANY_BOUNDS, 1))
    )
    lowered = jnp.maximum(share * barrier, problem.eps**2)
    lower = (solved | exhausted) & within_reach & (barrier > 0)
    lowered = jnp.where(lower, lowered, barrier)
    # Once full steps converge quadratically, to centre on each μ in turn would only delay them.
    is_newton = direct.usable & (direct.fraction >= 0.99) & (barrier < ENDGAME)
    suited = jnp.maximum(BARRIER_PER_SQUARED_ERROR * error**2, problem.eps**2)
    return here._replace(barrier=jnp.where(is_newton, jnp.minimum(lowered, suited), lowered))


def with_raised_barrier(here: Interior, direct: Direct, on_boundary: Array) -> Interior:
    """Raise `μ` if the bounds jam the direct step, towards `Σ |λ c|` over the number of bounds.

    That sum estimates how far the objective must rise to reach feasibility. A barrier far below it
    cannot keep the point away from the bounds.
    """
    barrier, jammed = here.barrier, direct.usable & (direct.fraction < JAMMED) & ~on_boundary
    cost = total(jnp.abs(here.multipliers * here.residual)) / jnp.maximum(here.bound_count, 1)
    return here._replace(
        barrier=jnp.where(jammed, jnp.clip(cost, barrier, barrier / JAMMED), barrier)
    )


def restoration_penalty(problem: Problem) -> float:
    """A penalty so large that the merit is the violation alone."""
    return problem.eps**-2


def with_restoration(
    problem: Problem,
    here: Interior,
    newton: Array,
    target: Array,
    radius: Array,
    may_begin: Array | bool,
) -> Interior:
    """Begin, continue or end a restoration: a phase that minimises the violation alone.

    `target` is the violation at which the one under way ends, or 0. One begins where `newton`, the
    shortest step to the linearised constraints, gains next to nothing. Their curvature must then
    show the way: off the centre of a circle, or to the least violation of an infeasible problem.
    """
    residual = here.residual
    violation = norm(residual)
    normal = newton * jnp.minimum(jnp.where(radius < COLLAPSED, radius, FAR) / norm(newton), 1)
    left = norm(residual + here.jacobian.times(normal))
    blocked = may_begin & (left > (1 - LEAST_PROGRESS) * violation)
    blocked &= violation > here.rounding(problem.eps)[1]
    unfinished = (target > 0) & (violation > target)
    target = jnp.where(unfinished, target, jnp.where(blocked, RESTORED * violation, 0))
    restoring = here.with_multipliers(-restoration_penalty(problem) * residual / violation)
    return select(target > 0, restoring, here)._replace(target=target)


def land(
    problem: Problem, here: Interior, x: Array, gaps: Array, curvature: Array, allowed: Array
) -> tuple[Array, Array, Array]:
    """Return where to evaluate the interior point `x`, its gaps, and its offset from there.

    A variable *lands* once its bound is plainly active: the functions are then evaluated exactly on
    the bound, and extrapolated linearly to the interior point. `curvature` is the Hessian's
    diagonal.
    """
    bounds, sizes = limits(problem), here.sizes
    x = jnp.clip(x, *bounds)
    # A gap is measured from `x`, so that the two never drift apart, unless it is too small for `x`
    # to resolve.
    measured = distances(problem, sizes, x)
    gaps = jnp.where(measured > problem.eps**0.5 * jnp.abs(bounds), measured, gaps)
    force = (here.duals / here.gaps)[:, : problem.size]
    # How much the slope changes across the gap. Both factors are of the old point: near the bound
    # of a logarithm, the curvature grows as the gap shrinks.
    curvature = jnp.abs(curvature) / sizes.value
    bend = jnp.maximum(gaps, here.gaps[:, : problem.size]) * curvature
    active = (
        (gaps < LANDING_GAP * sizes.x)
        & (force > LANDING_CURVATURE * bend)
        & (force * sizes.x**2 > gaps)
    )
    # A bound with a zero multiplier never has more curvature than the Hessian, so its variable
    # lands only when the gap is near rounding.
    weakly_active = (gaps < problem.eps**0.75 * sizes.x) & (force > 0.1 * gaps * curvature)
    weakly_active &= bend * sizes.x < problem.eps**0.25
    lower, upper = allowed & (active | weakly_active)
    x = jnp.where(lower, bounds[0], jnp.where(upper, bounds[1], x))
    return x, gaps, jnp.where(lower, gaps[0], jnp.where(upper, -gaps[1], 0))
