"""The primal-dual Newton step, which is tried first (Waltz, Morales, Nocedal and Orban 2006)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtr._constrained.composite import Move
from jaxtr._constrained.interior import Interior
from jaxtr._constrained.kkt.interface import System
from jaxtr._linalg.vectors import norm
from jaxtr._problem.problem import Problem

# The bounds must leave this share of the step, and the radius this share of what they leave.
# A step that is cut further is a poor direction, and the composite step does better.
LEAST_INSIDE, LEAST_WITHIN = 1e-3, 0.1
# Dependent constraints that leave more of their residual than this contradict each other, if only
# by rounding, and then the multipliers of the step mean nothing.
CONTRADICTION = 0.01
# If a bound is met but has no multiplier, Newton's method only halves its gap and its dual at each
# step (El-Bakry, Tapia and Zhang 1994). Once their product is below `ENDGAME`, such a dual is cut
# to this share, and then the next step closes most of the gap.
ENDGAME, RELEASE = 1e-4, 1e-3


class Direct(NamedTuple):
    """What became of the step, and where it takes the multipliers."""

    usable: Array
    fraction: Array
    """How much of it is left by the bounds and the radius."""
    multipliers: Array
    duals: Array
    """The new multipliers of the bounds, each times its old gap."""


def direct_step(
    problem: Problem, system: System, here: Interior, radius: Array
) -> tuple[Move, Direct]:
    """It is not `usable` if it would lead to no minimum, or if too little of it is left."""
    factor, residual = system.factorise(jnp.zeros_like(radius)), here.residual
    vector, change = factor.step(-here.stationarity, -residual)
    length = here.distance(vector)
    inside, within = here.fraction_inside(vector), radius / length
    fraction = jnp.minimum(inside, within)
    rounding = problem.eps**0.5 * norm(vector)
    left = norm(residual + here.jacobian.times(vector))
    usable = factor.positive & (left <= CONTRADICTION * norm(residual) + rounding)
    usable &= (inside >= LEAST_INSIDE) & (within >= LEAST_WITHIN * inside)

    # Newton's step for `gap × multiplier = μ` has a length of its own.
    growth = jnp.where(jnp.isinf(here.gaps), 0, here.barrier / here.duals - 1 - here.rates * vector)
    duals = here.duals * (1 + here.fraction_of(growth) * growth)
    halving = (jnp.abs(growth + 0.5) < 0.1) & (here.barrier < 0.1 * here.duals) & (fraction == 1)
    duals = jnp.where(halving & (here.duals < ENDGAME), RELEASE * duals, duals)
    move = Move(fraction * vector, fraction * length, within < inside, jnp.array(False))
    return move, Direct(usable, fraction, here.multipliers + fraction * change, duals)
