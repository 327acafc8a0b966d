"""What the default does with costly objectives and with networks."""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize

import jaxtr
from benchmarks import physics
from benchmarks.workloads import tanh_network
from jaxtr.problems import lennard_jones


@pytest.mark.usefixtures("standard_promotion")
@pytest.mark.slow
def test_a_physics_informed_network_gets_many_digits():
    equation = physics.poisson()
    result = jaxtr.minimize(*equation.draw(0), max_steps=2000)
    # L-BFGS is above 1e-4 by then.
    assert result.nhev == 0 and equation.error(result.x) < 3e-6


@pytest.mark.usefixtures("standard_promotion")
def test_the_reference_solution_meets_burgers_equation():
    exact, step = physics.burgers().exact, 1e-5
    points = np.random.default_rng(0).uniform(0.01, 0.99, (50, 2))
    u, later, earlier, right, left = (
        exact(points + step * np.array(shift))
        for shift in [(0, 0), (1, 0), (-1, 0), (0, 0.5), (0, -0.5)]
    )
    transport = (later - earlier + u * (right - left)) / (2 * step)
    np.testing.assert_allclose(
        transport, physics.VISCOSITY * (right - 2 * u + left) / step**2, atol=1e-4
    )
    np.testing.assert_allclose(exact(points * [0, 1]), np.sin(2 * np.pi * points[:, 1]), atol=1e-14)


@pytest.mark.slow
def test_a_gaussian_process_takes_few_gradients_and_no_hessian():
    inputs = np.linspace(-3, 3, 200)
    targets = np.sin(2 * inputs) + np.random.default_rng(0).normal(0, 0.1, 200)

    def likelihood(logs):
        length, height, noise = jnp.exp(logs)
        kernel = height * jnp.exp(-((inputs[:, None] - inputs[None]) ** 2) / length)
        return -jax.scipy.stats.multivariate_normal.logpdf(
            targets, 0 * targets, kernel + noise * np.eye(200)
        )

    result = jaxtr.minimize(likelihood, jnp.zeros(3))
    peer = scipy.optimize.minimize(
        jax.jit(jax.value_and_grad(likelihood)), np.zeros(3), jac=True, method="L-BFGS-B"
    )
    assert result.success and result.fun <= peer.fun + 1e-9
    assert result.nhev == 0 and result.njev <= 2 * peer.njev


def network(activation, weights, inputs):
    return activation(inputs @ weights[0] + weights[1][None]) @ weights[2]


def draw(outputs):
    random = np.random.default_rng(0)
    weights = [random.normal(0, 0.5, shape) for shape in ((2, 64), (64,), (64, outputs))]
    return jax.tree.map(np.float32, (weights, random.normal(size=(200, 2))))


def test_a_loss_that_reaches_zero_in_float32_is_a_success():
    weights, inputs = draw(2)
    labels = np.int32(inputs[:, 0] > inputs[:, 1])

    def loss(weights):
        logits = network(jax.nn.gelu, weights, inputs)
        return jnp.mean(optax.softmax_cross_entropy_with_integer_labels(logits, labels))

    with jax.enable_x64(False):
        result = jaxtr.minimize(loss, weights)
    assert result.success and result.fun == 0 and result.nit < 200


def test_a_relu_network_stalls_at_a_point_that_is_called_usable():
    weights, inputs = draw(1)
    targets = np.sin(2 * inputs[:, :1]) * inputs[:, 1:]
    with jax.enable_x64(False):
        result = jaxtr.minimize(
            lambda w: jnp.mean((network(jax.nn.relu, w, inputs) - targets) ** 2), weights
        )
    assert result.status == jaxtr.Status.STALLED and "usable" in result.message
    assert result.fun < np.var(targets) / 30


@pytest.mark.slow
@pytest.mark.usefixtures("standard_promotion")
def test_float32_training_spends_nothing_on_hessian_products():
    random, apply = np.random.default_rng(0), partial(tanh_network, ((2, 32), (32, 32), (32, 1)))
    inputs = random.uniform(-1, 1, (300, 2))
    targets = np.sin(3 * inputs[:, :1]) * inputs[:, 1:] + random.normal(0, 0.1, (300, 1))
    with jax.enable_x64(False):
        start = jnp.asarray(random.normal(0, 0.2, 1185))
        result = jaxtr.minimize(
            lambda x: jnp.mean((apply(x, inputs) - targets) ** 2), start, max_steps=1000
        )
    assert result.nhev == 0 and result.fun < 0.01


def test_the_message_names_the_limit_that_was_met():
    def stiff(x):
        return jnp.sum(jnp.cosh(x - jnp.sin(jnp.arange(x.size, dtype=float)))) + 1e10 * jnp.sum(
            jnp.diff(x, 2) ** 2
        )

    solve = partial(jaxtr.minimize, stiff, jnp.zeros(300))
    method = replace(jaxtr.methods.conic_newton(dense=False, horizon=False), max_products=1000)
    few, many = (solve(method=method, max_steps=steps) for steps in (2, 100))
    assert few.nit == few.max_steps == 2 and "max_steps after 2 steps" in few.message
    assert many.nit < many.max_steps and "limit on Hessian products" in many.message


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.slow
def test_a_costly_fit_within_bounds_with_a_variable_that_is_not_used(dtype):
    random = np.random.default_rng(0)
    matrix = random.normal(size=(600, 150)) * np.logspace(-1, 1, 150) * (np.arange(150) != 7)
    matrix, target = dtype(matrix), dtype(random.normal(size=600))
    result = jaxtr.minimize(
        lambda x: jnp.sum((matrix @ x - target) ** 2), np.zeros(150, dtype), bounds=(-0.02, 0.05)
    )
    best = scipy.optimize.lsq_linear(np.float64(matrix), np.float64(target), (-0.02, 0.05), "bvls")
    assert result.success and result.x[7] == 0
    np.testing.assert_allclose(
        np.delete(np.asarray(result.x) - best.x, 7), 0, atol=np.finfo(dtype).eps ** 0.5
    )


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_a_symmetry_alone_does_not_call_for_newton(dtype):
    """A cluster can move and turn freely, so its Hessian is singular."""
    with jax.enable_x64(dtype == "f8"):
        corners = [
            np.roll([0, a, b * 1.618], k) for a in (-1, 1) for b in (-1, 1) for k in range(3)
        ]
        atoms = 0.57 * np.array([[0, 0, 0], *corners]).ravel()
        starts = atoms + np.random.default_rng(0).normal(0, 0.05, (16, 39))
        results = jaxtr.multistart(lennard_jones, starts.astype(dtype))
    assert np.all(results.success)
    np.testing.assert_allclose(results.fun, -44.326801, atol=2e-5)
    assert np.median(results.nhev) == 39


def test_lbfgs_goes_on_after_a_step_off_a_cliff():
    """Two of the three atoms start almost in one place, where the energy is over 10¹⁴."""
    starts = np.tile([0, 0, 0, 0.05, 0, 0, 0, 1.2, 0], (16, 1))
    starts += np.random.default_rng(0).normal(0, 0.005, starts.shape)
    with jax.enable_x64(False):
        results = jaxtr.multistart(lennard_jones, starts, method="conic_lbfgs", gtol=1e-3)
    assert np.all(results.success) and np.all(results.fun < -0.99)


def test_lbfgs_lengthens_its_steps_on_a_concave_slope_in_any_units():
    def steps(scale):
        def fun(x):
            return scale * jnp.sum(-1 / (1 + (x - np.array([30.0, 50, 70])) ** 2))

        result = jaxtr.minimize(fun, np.ones(3), method="conic_lbfgs", gtol=1e-9 * scale)
        assert result.success
        return int(result.nit)

    assert steps(2.0**100) == steps(2.0**200)
