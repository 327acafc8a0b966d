import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxtr
from jaxtr.problems import rosenbrock

PATHS = {
    "dense": "conic_newton",
    "matrix-free": jaxtr.methods.conic_newton(dense=False),
    "limited-memory": "conic_lbfgs",
}


@pytest.mark.parametrize("method", PATHS.values(), ids=PATHS)
def test_the_objective_is_called_only_inside_the_bounds(method):
    seen = []

    def entropy(x):
        jax.debug.callback(seen.append, x)
        return jnp.sum(x * jnp.log(x))

    lower, upper = np.array([0, 0.5, 0.2, 0.1]), np.array([1, 1, 0.2, 0.3])
    result = jaxtr.minimize(entropy, np.array([0.9, 7, 0.9, -3]), (), method, (lower, upper))
    jax.effects_barrier()
    assert result.success
    np.testing.assert_allclose(result.x[0], 1 / np.e, rtol=1e-10)
    np.testing.assert_array_equal(result.x[1:], [0.5, 0.2, 0.3])
    assert np.all((lower <= np.array(seen)) & (np.array(seen) <= upper))
    assert len(seen) == result.nfev
    balance = result.multipliers.lower - result.multipliers.upper
    np.testing.assert_allclose(balance, np.log(result.x) + 1, atol=1e-9)


@pytest.mark.parametrize("method", PATHS.values(), ids=PATHS)
def test_random_boxes_against_bounded_least_squares(method):
    def misfit(x, matrix, target):
        return jnp.sum((matrix @ x - target) ** 2) / 2

    random = np.random.default_rng(0)
    for _ in range(20):
        matrix, target = random.normal(size=(9, 6)) * np.logspace(0, 1, 6), random.normal(size=9)
        bounds = -random.uniform(0, 0.2, 6), random.uniform(0, 0.2, 6)
        expected = scipy.optimize.lsq_linear(matrix, target, bounds, method="bvls", tol=1e-14)
        result = jaxtr.minimize(misfit, np.ones(6), (matrix, target), method, bounds, gtol=1e-9)
        assert result.success
        np.testing.assert_allclose(result.x, expected.x, atol=1e-8)


def test_a_hundred_thousand_bounded_variables():
    targets = np.random.default_rng(0).normal(size=100_000)
    result = jaxtr.minimize(
        lambda x, targets: jnp.sum(jnp.cosh(x - targets)),
        np.zeros_like(targets),
        (targets,),
        bounds=(-1, 0.5),
        gtol=1e-8,
    )
    assert result.success
    np.testing.assert_allclose(result.x, np.clip(targets, -1, 0.5), atol=2e-8)


def test_crossed_bounds_are_infeasible_under_jit():
    solve = jax.jit(lambda lower: jaxtr.minimize(rosenbrock, np.zeros(2), bounds=(lower, 0.5)))
    assert solve(1.0).status == jaxtr.Status.INFEASIBLE
    np.testing.assert_allclose(solve(0.0).x, [0.5, 0.25])
