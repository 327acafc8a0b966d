"""Stepping by hand gives what `minimize` gives."""

from dataclasses import dataclass

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtr
from jaxtr import Status, methods
from jaxtr._driver.stage import Stage
from jaxtr.methods._newton import Choice

START = jnp.array([-1.2, 1.0])


def rosenbrock(x, a=1.0):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (a - x[0]) ** 2


@dataclass(frozen=True)
class TwoStages(Choice):
    def choose(self, problem):
        return Stage(methods.conic_lbfgs(memory=2), 4), Stage.of(methods.conic_newton(dense=False))


def states_of(solver, x0, *args):
    states = [solver.init(x0, *args)]
    while not states[-1].done:
        states.append(solver.step(states[-1], *args))
    return states


@pytest.mark.parametrize("method", ["auto", TwoStages()], ids=["one stage", "two stages"])
def test_stepping_to_the_end_is_minimize(method):
    options = {"method": method, "gtol": 1e-8}
    solver = jaxtr.Solver(rosenbrock, **options)
    states = states_of(solver, START, 1.0)
    expected = jaxtr.minimize(rosenbrock, START, (1.0,), kernel=False, **options)
    assert expected.success
    chex.assert_trees_all_close(solver.result(states[-1]), expected, atol=1e-9)
    chex.assert_trees_all_equal_shapes_and_dtypes(*states)
    chex.assert_trees_all_equal(solver.step(states[-1], 1.0), states[-1])

    so_far = [solver.result(state) for state in states[:-1]]
    assert all(result.status == Status.RUNNING for result in so_far)
    values = [result.fun for result in so_far]
    np.testing.assert_allclose(values, [rosenbrock(result.x) for result in so_far], atol=1e-12)
    assert np.all(np.diff(values) <= 0)

    assert solver.init(jnp.array([np.nan, 1.0]), 1.0).done


@pytest.mark.slow
def test_aux_bounds_and_other_leaves_with_one_compilation(compilations):
    def fun(x, a):
        return x["link"](x["w"]) - a * x["w"], {"square": x["w"] ** 2}

    solver = jaxtr.Solver(fun, has_aux=True, bounds=(0.0, 1.0), method="conic_lbfgs")
    for a, expected in [(2.0, np.log(2)), (5.0, 1.0)]:
        compilations.clear()
        result = solver.result(states_of(solver, {"w": 0.1, "link": jnp.exp}, a)[-1])
        assert result.success and result.x["link"] is jnp.exp
        np.testing.assert_allclose([result.x["w"], result.aux["square"]], [expected, expected**2])
    assert compilations == []


@pytest.mark.slow
def test_loops_and_batches():
    solver = jaxtr.Solver(lambda x, a: (jnp.exp(x) - a * x, x**2), has_aux=True)

    def solve(a):
        state = solver.init(0.0, a)
        state, _ = jax.lax.scan(lambda s, _: (solver.step(s, a), None), state, length=2)
        return jax.lax.while_loop(lambda s: ~s.done, lambda s: solver.step(s, a), state)

    a = jnp.array([1.0, 2.0, 30.0])
    results = solver.result(jax.jit(jax.vmap(solve))(a))
    assert results.success.all()
    np.testing.assert_allclose([results.x, results.aux], [np.log(a), np.log(a) ** 2], atol=1e-12)


def test_misuse_is_refused_at_construction():
    with pytest.raises(ValueError, match="method 'newton' is unknown"):
        jaxtr.Solver(rosenbrock, method="newton")
    with pytest.raises(TypeError, match="args go to init"):
        jaxtr.Solver(rosenbrock, args=(1.0,))


def test_l1_may_have_a_weight_for_each_variable():
    solver = jaxtr.Solver(lambda x: jnp.sum((x - 1) ** 2), l1=jnp.array([1.0, 4.0]))
    result = solver.result(states_of(solver, START)[-1])
    assert result.success
    np.testing.assert_allclose(result.x, [0.5, 0], atol=1e-6)
