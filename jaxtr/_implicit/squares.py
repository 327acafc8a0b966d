"""The linear system of a small fit, solved without squaring its Jacobian's condition number.

The Hessian is `JᵀJ + S`, with `S = Σ r ∇²r`. In a basis `T` that makes `JTᵀ` orthonormal it is
`I + TSTᵀ`, and the two terms can be added with no loss.
"""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxtr._linalg import bases, symmetric
from jaxtr._linalg.balancing import inverse_root
from jaxtr._linalg.vectors import dot, max_norm, row_squares
from jaxtr._problem.derivatives import count_residuals, hessian, jacobian
from jaxtr._problem.problem import Problem

# The basis takes several arrays as large as the Jacobian. A larger fit forms its Hessian instead.
MAX_HELD_ENTRIES = 2**25
# If `S` outweighs `JᵀJ` by more than this, the basis would worsen the condition number.
MAX_SECOND_ORDER = 100


def applies(problem: Problem) -> bool:
    """Whether a problem is an unconstrained fit with second derivatives and a small Jacobian."""
    is_fit = problem.residuals is not None and problem.order >= 2 and not problem.rows
    return is_fit and count_residuals(problem) * problem.size <= MAX_HELD_ENTRIES


def squares_solver(problem: Problem, x: Array, free: Array, noise: float) -> symmetric.Linear:
    """`target ↦ dx` among the `free` variables, or NaN if there is none."""
    residuals = problem.residuals
    assert residuals is not None
    values, columns = jacobian(problem, x)
    second_order = hessian(replace(problem, value=lambda x: dot(values, residuals(x))), x)
    columns = jnp.where(free[:, None], columns, 0)
    second_order = jnp.where(free & free[:, None], second_order, 0)

    scale = inverse_root(row_squares(columns))
    basis = bases.of_root(scale[:, None] * columns, jnp.full_like(x, (bases.MARGIN * noise) ** 2))
    vectors = basis.vectors * scale
    determined = ~jnp.any(basis.undetermined & free)
    helps = determined & (max_norm(vectors @ second_order @ vectors.T) <= MAX_SECOND_ORDER)
    vectors = jnp.where(helps, vectors, jnp.eye(x.size, dtype=x.dtype)) * free
    whitened = vectors @ columns
    matrix = whitened @ whitened.T + vectors @ second_order @ vectors.T
    solve = symmetric.dense_solver(matrix, x.size, noise)
    return lambda target: solve(vectors @ target) @ vectors
