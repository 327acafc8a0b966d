"""The Hessian and the residuals' Jacobian, as matrices."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxtr._linalg.factor import TINY
from jaxtr._problem.problem import Function, Problem
from jaxtr._problem.samples import on_batch
from jaxtr._tracing.narrowing import narrowed
from jaxtr._xla.marks import unit_tangents

# Columns are computed in groups whose intermediate values have about this many entries in all.
MAX_GROUP_ENTRIES = 2**25
# With more unit vectors than this, a product of a matrix with each is taken as its column.
MAX_MULTIPLIED = 64
# A row of the Jacobian takes a pass backwards, which costs about this many passes forwards.
ROW_COST = 1.5


def columns(linear: Callable[[Array], Array], problem: Problem, like: Array | None = None) -> Array:
    """Return a linear map's images of the unit vectors, one in each row.

    The unit vectors have the shape of `like`, or by default that of the variables.
    """
    zeros = jnp.zeros_like(problem.start if like is None else like)
    group = max(int(MAX_GROUP_ENTRIES / max(on_batch(problem).cost, 1)), 1)
    is_long = zeros.size > MAX_MULTIPLIED and not problem.sharded

    def image(unit: Array) -> Array:
        return (narrowed(linear, unit, 1) if is_long else linear)(unit)

    if group >= zeros.size:
        return jax.vmap(image)(unit_tangents(zeros.size, zeros.dtype) + zeros)
    indices = jnp.arange(zeros.size)
    return jax.lax.map(
        lambda i: image(jnp.where(indices == i, 1, zeros)), indices, batch_size=group
    )


def hessian(problem: Problem, x: Array, multipliers: Array | None = None) -> Array:
    """The Hessian of the objective or, given multipliers, of the Lagrangian."""

    def function(x: Array) -> Array:
        return problem.value(x) if multipliers is None else problem.lagrangian(x, multipliers)

    grad = jax.grad(function)
    matrix = columns(lambda vector: jax.jvp(grad, (x,), (vector,))[1], problem)
    return problem.with_fallback(lambda x: problem.with_fallback(function, x, grad(x)), x, matrix)


def count_residuals(problem: Problem) -> int:
    """The number of residuals; an error if the problem has none."""
    if problem.residuals is None:
        raise ValueError("method: Gauss–Newton curvature needs residuals. Call least_squares.")
    return jax.eval_shape(problem.residuals, problem.start).size


def jacobian_cost(problem: Problem) -> tuple[float, bool]:
    """Return the Jacobian's cost in forward passes, and whether it is to be taken by rows."""
    rows = ROW_COST * count_residuals(problem)
    # Where the gradient itself comes from the whole Jacobian, either way costs the same.
    by_rows = problem.reverse_only or (rows < problem.size and problem.values_per_gradient == 1)
    return (rows if by_rows else problem.size), by_rows


def _rows(residuals: Function, x: Array, problem: Problem) -> tuple[Array, Array]:
    values, pull_back = jax.vjp(residuals, x)
    try:
        rows = columns(lambda weights: pull_back(weights)[0], problem, like=values)
    except NotImplementedError:  # A rule calls something that has no form for a batch.
        (rows,) = jax.lax.map(pull_back, jnp.eye(values.size, dtype=values.dtype))
    return values, rows


def jacobian(problem: Problem, x: Array) -> tuple[Array, Array]:
    """The residuals, and their Jacobian with one of its columns in each row."""
    assert problem.residuals is not None
    if problem.single_rows is not None and problem.size > TINY:
        residuals, rows = problem.single_rows.jacobian(x)
        return residuals, problem.with_fallback(problem.single_rows.values, x, rows.T)
    if jacobian_cost(problem)[1]:
        residuals, rows = _rows(problem.residuals, x, problem)
        transposed = rows.T
    else:
        residuals, linear = jax.linearize(problem.residuals, x)
        transposed = columns(linear, problem)
    return residuals, problem.with_fallback(problem.residuals, x, transposed)
