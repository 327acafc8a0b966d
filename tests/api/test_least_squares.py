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
def test_hard_certified_regressions(name):
    regression = nist.load(name)
    for start in regression.starts:
        result = jaxtr.least_squares(regression.residuals, start, regression.data)
        assert result.success
        assert nist.digits(result.x, regression.certified) >= 6
