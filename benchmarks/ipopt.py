"""Ipopt through `ipyopt`, with compiled derivatives from JAX, coloured where they are sparse."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import ipyopt
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from benchmarks.structured import Constrained
from jaxtr._api.options import check
from jaxtr._constrained.forms.choice import form_of
from jaxtr._linalg.matrices import Full
from jaxtr._reading.call import read
from jaxtr._reading.program import prepare
from jaxtr._reading.sparsity import with_structure
from jaxtr._records.problem import Problem

INFINITY = 1e20


class Answer(NamedTuple):
    """A point and its multipliers, signed as jaxtr signs them."""

    x: Any
    of_constraints: Any
    lower: Any
    upper: Any
    steps: Any
    success: Any


def _posed(given: Constrained) -> Problem:
    """As jaxtr sees it, so that both solvers get their derivatives from the same colours."""
    call = check(given.fun, given.x0, (), bounds=given.bounds, eq=given.eq, ineq=given.ineq)
    program, operands, _ = prepare(with_structure(read(*call)).inputs, None)
    return program.problem(operands)


def _filling(function: Callable[..., Array]) -> Callable[..., np.ndarray]:
    compiled = jax.jit(function)

    def fill(*arguments: Any) -> np.ndarray:
        arguments[-1][:] = compiled(*arguments[:-1])
        return arguments[-1]

    return fill


def solver(given: Constrained, tol: float, max_steps: int) -> Callable[[], Answer]:
    """Build it for a problem whose `x0` is a vector, and return its call."""
    problem = _posed(given)
    form, size, rows = form_of(problem), problem.size, problem.rows
    value, x0 = jax.jit(problem.value), np.asarray(given.x0, float)

    def hessian(x: Array, weights: Array, share: Array) -> Array:
        scaled = replace(problem, value=lambda x: share * problem.value(x))
        matrix = form.hessian(scaled, x, -weights)
        if isinstance(matrix, Full):
            return matrix.entries[lower]
        return jnp.concatenate([matrix.own, matrix.below.entries])

    jacobian = jax.eval_shape(lambda x: form.linearise(problem, x)[1], x0)
    if isinstance(jacobian, Full):
        of_jacobian, lower = np.indices((rows, size)).reshape(2, -1), np.tril_indices(size)
    else:
        below = form.diagonal_matrix(jnp.asarray(x0)).below.places.indices
        of_jacobian, lower = jacobian.places.indices, np.hstack([[np.arange(size)] * 2, below])
    bounds = np.clip(
        problem.bounds or np.outer([-np.inf, np.inf], np.ones(size)), -INFINITY, INFINITY
    )
    counts = problem.equalities, rows - problem.equalities
    program = ipyopt.Problem(
        size,
        *bounds,
        rows,
        np.zeros(rows),
        np.repeat([0.0, INFINITY], counts),
        tuple(np.asarray(of_jacobian, np.int64)),
        tuple(np.asarray(lower, np.int64)),
        lambda x: float(value(x)),
        _filling(jax.grad(problem.value)),
        _filling(problem.constraints),
        _filling(lambda x: form.linearise(problem, x)[1].entries.ravel()),
        _filling(hessian),
        ipopt_options={"tol": tol, "max_iter": max_steps, "print_level": 0, "sb": "yes"},
    )

    def solve() -> Answer:
        weights, lower, upper = np.zeros(rows), np.zeros(size), np.zeros(size)
        x, _, status = program.solve(x0.copy(), mult_g=weights, mult_x_L=lower, mult_x_U=upper)
        return Answer(x, -weights, lower, upper, program.stats["n_iter"], status in (0, 1))

    return solve
