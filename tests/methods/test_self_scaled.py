"""`self_scaled` under the driver, and through each way of running a method."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize

import jaxtr
from jaxtr.problems import rosenbrock

solve = partial(jaxtr.minimize, method="self_scaled")


@pytest.mark.parametrize(("size", "broyden"), [(2, False), (30, True)])
def test_it_solves_rosenbrocks_chain(size, broyden):
    method = jaxtr.methods.self_scaled(broyden=broyden)
    result = jaxtr.minimize(rosenbrock, jnp.zeros(size), method=method)
    assert result.success and result.nhev == 0
    np.testing.assert_allclose(result.x, 1, rtol=1e-10)


def test_a_batch_in_one_variable_and_its_derivative():
    def root(a):
        return solve(lambda x: jnp.exp(x) - a * x, 3.0).x

    targets = jnp.array([0.1, 2.0, 50.0])
    roots, slopes = jax.vmap(jax.value_and_grad(root))(targets)
    np.testing.assert_allclose([roots, slopes], [np.log(targets), 1 / targets], rtol=1e-9)


def test_bounds_agree_with_an_active_set_solver():
    fit = jax.jit(
        lambda a, b: solve(lambda x: jnp.sum((a @ x - b) ** 2), 0 * a[0], bounds=(-0.1, 0.2))
    )
    for seed in range(10):
        random = np.random.default_rng(seed)
        matrix, target = (
            random.normal(size=(40, 25)) * np.logspace(-1, 1, 25),
            random.normal(size=40),
        )
        result = fit(matrix, target)
        expected = scipy.optimize.lsq_linear(matrix, target, (-0.1, 0.2), "bvls", tol=1e-14).x
        assert result.success
        np.testing.assert_allclose(result.x, expected, atol=1e-7)


def test_a_solver_steps_it_to_the_same_end():
    solver = jaxtr.Solver(rosenbrock, method="self_scaled", gtol=1e-8)
    state, step = solver.init(jnp.zeros(4)), jax.jit(solver.step)
    while not state.done:
        state = step(state)
    result = solver.result(state)
    assert result.success
    np.testing.assert_allclose(result.x, 1, rtol=1e-7)


def test_it_is_an_optax_optimiser():
    optimiser = jaxtr.as_optax("self_scaled")

    def step(_, carry):
        x, state = carry
        value, grad = jax.value_and_grad(rosenbrock)(x)
        update, state = optimiser.update(
            grad, state, x, value=value, grad=grad, value_fn=rosenbrock
        )
        return optax.apply_updates(x, update), state

    x, _ = jax.lax.fori_loop(0, 100, step, (jnp.zeros(4), optimiser.init(jnp.zeros(4))))
    np.testing.assert_allclose(x, 1, rtol=1e-7)


@pytest.mark.parametrize(("size", "matrices"), [(1000, 1.1), (20_000, 0.02)])
def test_it_keeps_one_matrix_or_beyond_its_limit_none(size, matrices):
    program = jax.jit(partial(solve, rosenbrock)).lower(np.zeros(size)).compile()
    assert program.memory_analysis().temp_size_in_bytes <= matrices * 8 * size**2


NEARLY_LINEAR = {
    "barrier": (lambda x: jnp.sum(x - 1e-3 * jnp.log(x)), 1e-3),
    "far Huber": (lambda x: jnp.sum(jnp.sqrt(1 + (x - 300) ** 2)), 300),
    "soft kink": (lambda x: jnp.sum(jnp.logaddexp(30 * x, -x)), -np.log(30) / 31),
}


@pytest.mark.parametrize("name", NEARLY_LINEAR)
def test_it_crosses_a_nearly_linear_stretch_in_float32(name):
    fun, answer = NEARLY_LINEAR[name]
    for x0 in np.random.default_rng(0).uniform(1, 6, (10, 20)):
        result = solve(fun, np.float32(x0))
        assert result.success
        np.testing.assert_allclose(result.x, answer, rtol=1e-3)


def test_a_valley_with_no_bottom_is_unbounded():
    result = solve(lambda x: jnp.sum(x[1:] ** 2) - x[0], np.arange(1.0, 10))
    assert result.status == jaxtr.Status.UNBOUNDED


def test_a_wild_first_step_teaches_nothing():
    times = np.arange(0.0, 330, 10)
    result = solve(
        lambda p: jnp.sum((p[0] * jnp.exp(-p[1] * times) - 2 * np.exp(-0.01 * times)) ** 2),
        np.array([2.0, 0.03]),
    )
    assert result.success
    np.testing.assert_allclose(result.x, [2, 0.01], rtol=1e-9)
