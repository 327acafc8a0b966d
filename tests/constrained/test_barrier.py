"""The default method under `eq` and `ineq`.

Compiling dominates, so the planar cases share one program: `args` picks the case, and constant
constraints pad each to the same shapes.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtr
from jaxtr import Status


class Case(NamedTuple):
    fun: Callable
    start: tuple
    expected: tuple | Status
    eq: Callable = lambda x, y: []
    ineq: Callable = lambda x, y: []
    bounds: tuple = (-np.inf, np.inf)


def square(x, y):
    return x**2 + y**2


def rosenbrock(x, y):
    return 100 * (y - x**2) ** 2 + (1 - x) ** 2


def entropy(x, y):
    return x * jnp.log(x) + y * jnp.log(y)


def line(x, y):
    return [x + y - 1]


def circle(x, y):
    return [square(x, y) - 2]


SOLVABLE = {
    "line": Case(square, (3, 0), (0.5, 0.5), line),
    "line three times": Case(square, (3, 0), (0.5, 0.5), lambda x, y: 3 * line(x, y)),
    "more equations than unknowns": Case(
        square, (3, 0), (1, 2), lambda x, y: [x + y - 3, x * y - 2, x**2 - 1]
    ),
    "vanishing Jacobian": Case(jnp.add, (0, 0), (-1, -1), circle),
    "start at the maximum": Case(jnp.add, (1, 1), (-1, -1), circle),
    "Maratos": Case(
        lambda x, y: 2 * (square(x, y) - 1) - x,
        (np.cos(0.1), np.sin(0.1)),
        (1, 0),
        lambda x, y: [square(x, y) - 1],
    ),
    "distant constraint": Case(square, (0, 0), (1e6, 0), lambda x, y: [x - 1e6]),
    "no objective": Case(lambda x, y: 0 * x, (3, 1), (1, 1), lambda x, y: [*circle(x, y), x - y]),
    "singular": Case(lambda x, y: (x - 2) ** 4 + (x + y - 1) ** 2, (3, 0), (2, -1), line),
    "inactive": Case(rosenbrock, (-1.2, 1), (1, 1), ineq=lambda x, y: [9 - square(x, y)]),
    "no interior": Case(
        lambda x, y: square(x - 2, y), (0, 0), (1.5, -0.5), ineq=lambda x, y: [x + y - 1, 1 - x - y]
    ),
    "constraint with a domain": Case(jnp.add, (10, 3), (1, 1), ineq=lambda x, y: [jnp.log(x * y)]),
    "start outside the bounds": Case(
        entropy, (0.9, -1), (1 / np.e, 1 / np.e), ineq=lambda x, y: [1 - x - y], bounds=(0, 1)
    ),
    "fixed variable": Case(square, (3, 0), (0.25, 0.75), line, bounds=((0.25, -9), (0.25, 9))),
    "vertex": Case(lambda x, y: x, (3, 0), (0, 1), line, bounds=(0, 1)),
    "bound with no multiplier": Case(lambda x, y: square(x, y - 1), (3, 0), (0, 1), bounds=(0, 9)),
}
FAILING = {
    "no real root": Case(jnp.add, (0.3, 1), Status.INFEASIBLE, lambda x, y: [x**2 + 1]),
    "opposed": Case(square, (0.3, 1), Status.INFEASIBLE, ineq=lambda x, y: [x - 1, -x]),
    "opposed, and no floor": Case(jnp.add, (0.3, 1), Status.INFEASIBLE, lambda x, y: [x - 1, x]),
    "line beside a disc": Case(
        jnp.add, (0.3, 1), Status.INFEASIBLE, ineq=lambda x, y: [1 - square(x, y), x + 2 * y - 5]
    ),
    "line beside the box": Case(square, (0.3, 1), Status.INFEASIBLE, line, bounds=(1, 2)),
    "crossed bounds": Case(square, (3, 0), Status.INFEASIBLE, line, bounds=(1, 0)),
    "no floor": Case(jnp.add, (1, 0), Status.UNBOUNDED, lambda x, y: [x - y]),
    "NaN constraint": Case(square, (-1, 3), Status.NON_FINITE, lambda x, y: [jnp.log(x)]),
    "infinite Jacobian": Case(
        square, (0, 3), Status.NON_FINITE, ineq=lambda x, y: [jnp.sqrt(0 * x)]
    ),
}
# Symmetry gives each of these two answers, of which the expected one is positive.
SYMMETRIC = {
    "hyperbola": Case(square, (0, 0), (1, 1), lambda x, y: [x * y - 1]),
    "hyperbola, from its ridge": Case(square, (1, -1), (1, 1), lambda x, y: [x * y - 1]),
    "outside a disc": Case(
        lambda x, y: x**2 + 2 * y**2, (0, 0), (1, 0), ineq=lambda x, y: [square(x, y) - 1]
    ),
}
CASES = SOLVABLE | FAILING | SYMMETRIC
TOLERANCE = {"float64": 1e-7, "float32": 1e-3}


def padded(field, rows, filler):
    def branch(case):
        return lambda x: jnp.array([*getattr(case, field)(*x), *rows * [filler]][:rows], x.dtype)

    return lambda x, index, _: jax.lax.switch(index, list(map(branch, CASES.values())), x)


def objective(x, index, factor):
    return factor * jax.lax.switch(index, [case.fun for case in CASES.values()], *x)


@jax.jit
def program(start, bounds, *args):
    eq, ineq = padded("eq", 3, 0), padded("ineq", 2, 1)
    return jaxtr.minimize(objective, start, args, bounds=bounds, eq=eq, ineq=ineq)


def solve(name, dtype="float64", factor=1):
    case = CASES[name]
    start, *bounds = (np.full(2, vector, dtype) for vector in (case.start, *case.bounds))
    return program(start, tuple(bounds), list(CASES).index(name), np.array(factor, dtype))


@pytest.mark.parametrize("dtype", TOLERANCE)
@pytest.mark.parametrize("name", SOLVABLE | SYMMETRIC)
@pytest.mark.slow
def test_the_answer_does_not_depend_on_the_scale_of_the_objective(name, dtype):
    for factor in (1, 1e-12, 1e12):
        result = solve(name, dtype, factor)

        x = abs(result.x) if name in SYMMETRIC else result.x
        assert result.success
        np.testing.assert_allclose(x, CASES[name].expected, TOLERANCE[dtype], TOLERANCE[dtype])


@pytest.mark.parametrize("dtype", TOLERANCE)
@pytest.mark.parametrize("name", FAILING)
@pytest.mark.slow
def test_a_failure_is_named_soon(name, dtype):
    result = solve(name, dtype)

    assert result.status == CASES[name].expected
    assert result.nit < 100


@pytest.mark.parametrize("dtype", TOLERANCE)
@pytest.mark.parametrize("name", ["fixed variable", "vertex", "bound with no multiplier"])
def test_an_active_bound_is_met_exactly(name, dtype):
    assert solve(name, dtype).x[0] == CASES[name].expected[0]


def test_the_merit_does_not_block_the_newton_step():
    assert solve("Maratos").nit <= 6


def test_copies_of_a_constraint_share_its_multiplier():
    np.testing.assert_allclose(solve("line").multipliers.eq, [1, 0, 0])
    np.testing.assert_allclose(solve("line three times").multipliers.eq, 1 / 3)


def test_an_inactive_inequality_has_no_multiplier():
    np.testing.assert_array_equal(solve("inactive").multipliers.ineq, 0)


def test_a_fixed_variable_takes_the_multiplier_of_the_side_that_holds_it():
    multipliers = solve("fixed variable").multipliers

    np.testing.assert_array_equal(multipliers.lower, 0)
    np.testing.assert_allclose(multipliers.upper, [1, 0])


def test_an_infeasible_run_returns_the_least_violation():
    np.testing.assert_allclose(solve("no real root").violation, 1)


def test_float32_stays_float32():
    leaves = jax.tree.leaves(solve("vertex", "float32"))

    assert {leaf.dtype.name for leaf in leaves if leaf.dtype.kind == "f"} == {"float32"}


def test_distant_constraints_in_float32():
    def limits(x, distance, ceiling):
        return jnp.array([x[0] - distance, ceiling - x[0], jnp.log(x[1] ** 2 / distance)])

    def solve(*sizes):
        return jaxtr.minimize(
            lambda x, *_: jnp.sum(x),
            np.float32([0, 1]),
            tuple(np.float32(sizes)),
            bounds=(0, None),
            ineq=limits,
        )

    for distance in (1e5, 1e9, 1e12):
        result = solve(distance, 3 * distance)
        assert result.success
        np.testing.assert_allclose(result.fun, distance + distance**0.5, rtol=1e-4)
        assert solve(distance, distance / 2).status == Status.INFEASIBLE


def test_a_minimum_at_the_tip_of_a_cone():
    def cones(x):
        return jnp.array([x[0] * x[2] - x[1] ** 2, x[3] * x[5] - x[4] ** 2])

    inf = np.inf
    bounds = np.array([0, -inf, 0, -inf, -inf, -inf]), np.array([inf, inf, inf, 0, inf, 0])
    result = jaxtr.minimize(
        lambda x: (x[:3] - x[3:]) ** 2 @ np.array([1.0, 2, 1]),
        np.ones(6),
        bounds=bounds,
        ineq=cones,
    )
    assert result.success and result.nit < 1000
    np.testing.assert_allclose(result.x, 0, atol=1e-7)


def test_an_equality_whose_gradient_vanishes_where_it_holds():
    for start in np.random.default_rng(0).uniform(0.2, 2, (5, 2)):
        result = jaxtr.minimize(
            lambda x: (x[0] - 2) ** 2 + x[1] ** 2, start, eq=lambda x: (x[0] - x[1]) ** 2
        )
        assert result.success
        np.testing.assert_allclose(result.x, 1, rtol=1e-7)


def test_the_barrier_neither_drives_nor_draws_a_variable_that_nothing_holds_far_away():
    def solve(lower):
        return jaxtr.minimize(
            lambda x: rosenbrock(*x[:2]) + 1 / (1 + x[2] ** 2) ** 4,
            jnp.array([-3.0, 1.0, 1.0]),
            bounds=(jnp.array([-5, -5, lower]), None),
            ineq=lambda x: 9 - x[1],
            gtol=1e-8,
        )

    results = jax.vmap(solve)(jnp.array([-5, -1e10, -1e20]))
    assert results.success.all() and jnp.abs(results.x).max() < 1e6
