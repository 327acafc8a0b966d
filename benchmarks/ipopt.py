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
from jaxtr._calls.posing import prepare
from jaxtr._calls.reading import read
from jaxtr._calls.sparsity import with_structure
from jaxtr._constrained.kkt.choice import kkt_solver
from jaxtr._linalg.matrices import Full
from jaxtr._problem.problem import Problem

INFINITY = 1e20


class Answer(NamedTuple):
    """A point and its multipliers, signed as jaxtr signs them."""

    x: Any
    of_constraints: Any
    lower: Any
    upper: Any
    steps: Any
    success: Any


class Functions(NamedTuple):
    """What Ipopt calls. A matrix is the vector of its stored entries."""

    value: Callable[..., Any]
    gradient: Callable[..., Any]
    constraints: Callable[..., Any]
    jacobian: Callable[..., Any]
    hessian: Callable[..., Any]
    """Takes `x`, the constraints' weights and the objective's."""


def build(
    functions: Functions,
    x0: np.ndarray,
    box: Any,
    counts: tuple[int, int],
    places: tuple[Any, Any],
    options: dict[str, Any],
) -> Callable[[], Answer]:
    """Return Ipopt's call, for so many equalities and inequalities, and the matrices' indices."""
    size, rows = x0.size, sum(counts)
    program = ipyopt.Problem(
        size,
        *np.clip(box, -INFINITY, INFINITY),
        rows,
        np.zeros(rows),
        np.repeat([0.0, INFINITY], counts),
        *(tuple(np.asarray(indices, np.int64)) for indices in places),
        lambda x: float(functions.value(x)),
        *map(_filling, functions[1:]),
        ipopt_options={"print_level": 0, "sb": "yes", **options},
    )

    def solve() -> Answer:
        weights, lower, upper = np.zeros(rows), np.zeros(size), np.zeros(size)
        x, _, status = program.solve(x0.copy(), mult_g=weights, mult_x_L=lower, mult_x_U=upper)
        return Answer(x, -weights, lower, upper, program.stats["n_iter"], status in (0, 1))

    return solve


def _posed(given: Constrained) -> Problem:
    """As jaxtr sees it, so that both solvers get their derivatives from the same colours."""
    call = check(given.fun, given.x0, (), bounds=given.bounds, eq=given.eq, ineq=given.ineq)
    program, operands, _ = prepare(with_structure(read(*call)).inputs, None)
    return program.problem(operands)


def _filling(function: Callable[..., Any]) -> Callable[..., np.ndarray]:
    def fill(*arguments: Any) -> np.ndarray:
        arguments[-1][:] = function(*arguments[:-1])
        return arguments[-1]

    return fill


def solver(given: Constrained, tol: float, max_steps: int) -> Callable[[], Answer]:
    """Build it for a problem whose `x0` is a vector, and return its call."""
    problem = _posed(given)
    form, size, rows = kkt_solver(problem), problem.size, problem.rows
    x0 = np.asarray(given.x0, float)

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
    functions = Functions(
        problem.value,
        jax.grad(problem.value),
        problem.constraints,
        lambda x: form.linearise(problem, x)[1].entries.ravel(),
        hessian,
    )
    return build(
        Functions(*map(jax.jit, functions)),
        x0,
        problem.bounds or np.outer([-np.inf, np.inf], np.ones(size)),
        (problem.equalities, rows - problem.equalities),
        (of_jacobian, lower),
        {"tol": tol, "max_iter": max_steps},
    )
