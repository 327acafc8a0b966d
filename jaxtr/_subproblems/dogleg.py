"""The dogleg path (Powell 1970), inside the trust region of a conic model.

In `w = s / (1 − hᵀs)` the region `‖s‖ ≤ Δ` is the convex set `‖w‖ ≤ Δ (1 + hᵀw)`. Lines map to
lines, so the quadratic's dogleg, cut where it leaves that set, is the conic's.
"""

import jax.numpy as jnp
from jax import Array

from jaxtr._linalg.vectors import boundary_root, dot, max_norm, norm
from jaxtr._subproblems.definite import definite_solve
from jaxtr._subproblems.quadratic import Quadratic, Solution, along
from jaxtr._xla.control import select


def cauchy_point(quadratic: Quadratic, radius: Array, horizon: Array | None) -> Solution:
    """The lowest point in the region along `−g`."""
    grad = quadratic.grad
    descent = -grad / jnp.maximum(max_norm(grad), jnp.finfo(grad.dtype).tiny)
    line = along(quadratic, descent / jnp.maximum(norm(descent), 1), jnp.array(False))
    gauge = 1 - radius * _dot_horizon(horizon, line.vector)
    # Where the pole comes before the boundary, every `w` on the line is inside.
    limit = jnp.where(gauge > 0, radius / gauge, jnp.inf)
    free = jnp.where(line.curvature > 0, -line.slope / line.curvature, jnp.inf)
    length = jnp.minimum(free, limit)
    length = jnp.where(length < jnp.inf, length, radius)
    curvature = length * (length * line.curvature)
    return Solution(length * line.vector, length * line.slope, curvature, free >= limit, 1)


def dogleg(quadratic: Quadratic, radius: Array, horizon: Array | None) -> Solution:
    """Go from the Cauchy point towards the Newton point, as far as the region allows."""
    cauchy = cauchy_point(quadratic, radius, horizon)
    newton = -definite_solve(quadratic)(quadratic.grad)
    outside = norm(newton) > radius * (1 + _dot_horizon(horizon, newton))

    # In units of the radius, so that no square overflows.
    start, leg = cauchy.vector / radius, newton - cauchy.vector
    leg = leg / norm(leg)
    gauge, tilt = 1 + _dot_horizon(horizon, cauchy.vector), radius * _dot_horizon(horizon, leg)
    distance = boundary_root(dot(start, start), dot(start, leg) - gauge * tilt, 1 - tilt**2, gauge)
    crossing = cauchy.vector + radius * distance * leg

    bent = along(quadratic, jnp.where(outside, crossing, newton), outside)
    # The second leg can climb where `B` had to be shifted.
    helps = (bent.decrease >= cauchy.decrease) & ~(cauchy.on_boundary & outside)
    return select(helps, bent, cauchy)._replace(products=2)


def _dot_horizon(horizon: Array | None, vector: Array) -> Array | float:
    return 0.0 if horizon is None else dot(horizon, vector)
