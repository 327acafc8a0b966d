"""The primal-dual Newton step, which is tried first (Waltz, Morales, Nocedal and Orban 2006)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtr._constrained.composite import Move
from jaxtr._constrained.interior import Interior
from jaxtr._constrained.kkt.interface import System
from jaxtr._linalg.vectors import norm
from jaxtr._problem.problem import Problem

# A direct step is used only if the bounds leave `LEAST_INSIDE` of it, and the radius leaves
# `LEAST_WITHIN` of that. One that is cut further is a poor direction, and the composite step does
# better.
LEAST_INSIDE, LEAST_WITHIN = 1e-3, 0.1
# If the step leaves more than this share of the linearised residual, dependent constraints
# contradict each other, if only by rounding. The step's multipliers then mean nothing.
CONTRADICTION = 0.01
# If a bound is active with a zero multiplier, Newton's method only halves its gap and its
# multiplier at each step (El-Bakry, Tapia and Zhang 1994). Once their product is below `ENDGAME`,
# such a multiplier is multiplied by `DUAL_CUT`, so that the next step closes most of the gap.
ENDGAME, DUAL_CUT = 1e-4, 1e-3


class Direct(NamedTuple):
    """Whether a direct step can be used, and the multipliers at its end."""

    usable: Array
    fraction: Array
    """The share of the step that the bounds and the radius leave."""
    multipliers: Array
    duals: Array
    """The new multipliers of the bounds, each times its old gap."""


def direct_step(
    problem: Problem, system: System, here: Interior, radius: Array
) -> tuple[Move, Direct]:
    """Newton's step for the barrier problem, cut to the bounds and the radius.

    It is not `usable` if the inertia is not that of a minimum, if the linearised constraints
    contradict each other, or if too little of it is left.
    """
    factor, residual = system.factorise(jnp.zeros_like(radius)), here.residual
    vector, change = factor.step(-here.stationarity, -residual)
    length = here.distance(vector)
    inside, within = here.fraction_inside(vector), radius / length
    fraction = jnp.minimum(inside, within)
    rounding = problem.eps**0.5 * norm(vector)
    left = norm(residual + here.jacobian.times(vector))
    usable = factor.positive & (left <= CONTRADICTION * norm(residual) + rounding)
    usable &= (inside >= LEAST_INSIDE) & (within >= LEAST_WITHIN * inside)

    # The bounds' multipliers take Newton's step for `gap × multiplier = μ`, with a step length of
    # their own.
    growth = jnp.where(jnp.isinf(here.gaps), 0, here.barrier / here.duals - 1 - here.rates * vector)
    duals = here.duals * (1 + here.fraction_to_boundary(growth) * growth)
    halving = (jnp.abs(growth + 0.5) < 0.1) & (here.barrier < 0.1 * here.duals) & (fraction == 1)
    duals = jnp.where(halving & (here.duals < ENDGAME), DUAL_CUT * duals, duals)
    move = Move(fraction * vector, fraction * length, within < inside, jnp.array(False))
    return move, Direct(usable, fraction, here.multipliers + fraction * change, duals)
