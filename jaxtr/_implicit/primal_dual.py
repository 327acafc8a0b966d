"""The linear system of a large constrained solution, solved in the form that found the solution."""

import jax.numpy as jnp
from jax import Array

from jaxtr._constrained.forms.choice import form_of
from jaxtr._constrained.forms.interface import Hessian, Jacobian
from jaxtr._linalg.symmetric import NULL, Linear
from jaxtr._linalg.vectors import halves, max_norm
from jaxtr._records.problem import Problem


def primal_dual_solver(problem: Problem, z: Array, free: Array, noise: float) -> Linear:
    """`target ↦ dz` with `L_zz dz = target` among the `free` unknowns.

    It gives NaN if there is no such `dz`, or if `z` is not a minimum.
    """
    form, size = form_of(problem), problem.size
    (x, multipliers), (columns, rows) = halves(z, size), halves(free.astype(z.dtype), size)
    slopes, curvature = form.linearise(problem, x)[1], form.hessian(problem, x, multipliers)
    # With no slacks, each active inequality is an equation.
    jacobian = form.prepared(Jacobian(slopes, rows, columns))
    hessian, zero = Hessian(curvature, columns, jnp.zeros_like(x), columns), jnp.zeros_like(x[0])
    factor = form.system(jacobian, hessian, zero).factorise(zero)

    def solve(target: Array) -> Array:
        top, bottom = halves(target, size)
        move, change = factor.step(top, -bottom)
        left = hessian.times(move) - jacobian.pulled(change) - top, jacobian.times(move) + bottom
        terms = curvature.sizes.times(jnp.abs(move)) + slopes.sizes.pulled(jnp.abs(change))
        # Loose, since it need only tell a system with no solution from one that is ill-conditioned.
        allowed = noise**0.25 * max_norm(target) + NULL * noise * max_norm(terms)
        solved = factor.positive & (max_norm(jnp.concatenate(left)) <= allowed)
        return jnp.where(solved, jnp.concatenate([move, change]), jnp.nan)

    return solve
