import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxtr
from benchmarks import nist

TIMES = np.linspace(0, 3, 30)
OBSERVED = 2 * np.exp(-0.7 * TIMES) + 0.02 * np.sin(40 * TIMES) + 3 * (np.arange(30) % 11 == 5)
TIGHT = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15, "jac": "3-point"}


def decay(x):
    return x[0] * jnp.exp(-x[1] * TIMES) - OBSERVED


@pytest.mark.parametrize(
    ("loss", "dense"), [("linear", False), ("huber", True), ("soft_l1", True), ("cauchy", False)]
)
def test_losses_agree_with_scipy(loss, dense):
    expected = scipy.optimize.least_squares(decay, np.ones(2), loss=loss, f_scale=0.1, **TIGHT)
    method = jaxtr.methods.gauss_newton(dense=dense)
    result = jaxtr.least_squares(decay, np.ones(2), loss=loss, f_scale=0.1, method=method)
    assert result.success
    np.testing.assert_allclose(result.x, expected.x, rtol=1e-6)
    np.testing.assert_allclose(result.fun, expected.cost, rtol=1e-10)


def test_bounds_agree_with_scipy():
    bounds = ([0, 0], [1.5, 5])
    expected = scipy.optimize.least_squares(decay, np.ones(2), bounds=bounds, **TIGHT)
    result = jaxtr.least_squares(decay, np.ones(2), bounds=bounds)
    assert result.success
    assert result.x[0] == 1.5
    np.testing.assert_allclose(result.x, expected.x, rtol=1e-6)


def test_a_condition_number_beyond_the_normal_equations():
    basis = np.vander(np.linspace(1, 2, 40), 10)
    assert np.linalg.cond(basis / np.linalg.norm(basis, axis=0)) > 1e9
    result = jaxtr.least_squares(lambda x: basis @ x - basis.sum(axis=1), np.zeros(10))
    assert result.success
    np.testing.assert_allclose(result.x, 1, atol=1e-4)


def test_a_missing_f_scale_is_refused():
    with pytest.raises(TypeError, match="f_scale"):
        jaxtr.least_squares(decay, np.ones(2), loss="huber", f_scale=None)


def test_fewer_residuals_than_variables():
    result = jaxtr.least_squares(lambda x: {"sphere": jnp.sum(x**2) - 1}, np.arange(3.0))
    assert result.success
    np.testing.assert_allclose(np.linalg.norm(result.x), 1)


@pytest.mark.skipif(not nist.available(), reason=nist.UNAVAILABLE)
@pytest.mark.parametrize("name", ["Bennett5", "BoxBOD", "MGH10"])
@pytest.mark.slow
def test_hard_certified_regressions(name):
    regression = nist.load(name)
    for start in regression.starts:
        result = jaxtr.least_squares(regression.residuals, start, regression.data)
        assert result.success
        assert nist.digits(result.x, regression.certified) >= 6


@jax.custom_vjp
def reverse_only_exp(x):
    return jnp.exp(x)


reverse_only_exp.defvjp(lambda x: (jnp.exp(x), jnp.exp(x)), lambda y, weight: (y * weight,))


@pytest.mark.parametrize("method", ["auto", "gauss_newton"])
def test_gauss_newton_works_through_a_custom_vjp(method):
    times = np.linspace(0, 3, 20)
    fit = jaxtr.least_squares(
        lambda p: p[0] * reverse_only_exp(-p[1] * times) - 2 * np.exp(-0.7 * times),
        jnp.ones(2),
        method=method,
        gtol=1e-12,
    )
    # On zero residuals Gauss–Newton converges quadratically, and a quasi-Newton method does not.
    assert fit.success and fit.nit <= 7
    np.testing.assert_allclose(fit.x, [2, 0.7], rtol=1e-11)


def test_a_wide_jacobian_is_taken_by_rows():
    matrix = np.random.default_rng(0).normal(size=(3, 150))
    solve = jax.jit(lambda x0: jaxtr.least_squares(lambda x: jnp.sinh(matrix @ jnp.sin(x)) - 1, x0))
    fit = solve(jnp.zeros(150))
    np.testing.assert_allclose(matrix @ np.sin(fit.x), np.arcsinh(1), rtol=1e-10)
    assert (
        fit.success
        and "(tensor<3x150xf64>, tensor<150x150xf64>)" not in solve.lower(fit.x).as_text()
    )


def test_an_ill_conditioned_fit_of_over_200_variables_is_factorised():
    random = np.random.default_rng(0)
    left, right = (np.linalg.qr(random.normal(size=(rows, 250)))[0] for rows in (400, 250))
    matrix, truth = left * np.logspace(0, -7, 250) @ right, random.normal(size=250)
    fit = jaxtr.least_squares(lambda x: matrix @ x - matrix @ truth, jnp.zeros(250))
    assert fit.success
    np.testing.assert_allclose(fit.x, truth, atol=1e-6)


def test_a_product_that_starts_with_the_wrong_sign():
    t, y = np.arange(3.0), np.array([1, 2.5, 3])
    for start in np.random.default_rng(0).normal(0, 2, (150, 3)):
        result = jaxtr.least_squares(lambda x: x[0] * x[1] * t + x[2] - y, start)
        assert result.success
        np.testing.assert_allclose([result.x[0] * result.x[1], result.x[2]], np.polyfit(t, y, 1))
