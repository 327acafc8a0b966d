"""The linear system of a large constrained solution, solved by the KKT solver that found it."""

import jax.numpy as jnp
from jax import Array

from jaxtr._constrained.kkt.choice import kkt_solver
from jaxtr._constrained.kkt.interface import BarrierHessian, Jacobian
from jaxtr._linalg.symmetric import NULL, Linear
from jaxtr._linalg.vectors import halves, max_norm
from jaxtr._problem.problem import Problem


def primal_dual_solver(problem: Problem, z: Array, free: Array, noise: float) -> Linear:
    """`target ↦ dz` with `L_zz dz = target` among the `free` unknowns.

    It gives NaN if there is no such `dz`, or if `z` is not a minimum.
    """
    kkt, size = kkt_solver(problem), problem.size
    (x, multipliers), (columns, rows) = halves(z, size), halves(free.astype(z.dtype), size)
    slopes, curvature = kkt.linearise(problem, x)[1], kkt.hessian(problem, x, multipliers)
    # With no slacks, each active inequality is an equation.
    jacobian = kkt.prepared(Jacobian(slopes, rows, columns))
    hessian = BarrierHessian(curvature, columns, jnp.zeros_like(x), columns)
    zero = jnp.zeros_like(x[0])
    factor = kkt.system(jacobian, hessian, zero).factorise(zero)

    def solve(target: Array) -> Array:
        top, bottom = halves(target, size)
        move, change = factor.step(top, -bottom)
        left = hessian.times(move) - jacobian.rmatvec(change) - top, jacobian.times(move) + bottom
        terms = curvature.sizes.times(jnp.abs(move)) + slopes.sizes.rmatvec(jnp.abs(change))
        # Loose, since it need only tell a system with no solution from one that is ill-conditioned.
        allowed = noise**0.25 * max_norm(target) + NULL * noise * max_norm(terms)
        solved = factor.positive & (max_norm(jnp.concatenate(left)) <= allowed)
        return jnp.where(solved, jnp.concatenate([move, change]), jnp.nan)

    return solve
