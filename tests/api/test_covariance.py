"""`covariance`, against the formulas of linear regression and NIST's certified values."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxtr
from benchmarks import nist

T = np.arange(6.0)
Y = np.random.default_rng(0).normal(size=(3, 6))


def test_a_batch_of_lines_in_the_order_of_the_leaves():
    def residuals(line, y):
        return line["slope"] * T + line["intercept"] - y

    fits, expected = zip(*(np.polyfit(T, y, 1, cov=True) for y in Y), strict=True)
    lines = dict(zip(("slope", "intercept"), np.transpose(fits), strict=True))
    matrices = jax.vmap(lambda line, y: jaxtr.covariance(residuals, line, (y,)))(lines, Y)
    assert_allclose(matrices, np.flip(expected, (1, 2)))


def test_neither_units_nor_ill_conditioning_cost_digits():
    # The normal equations of these columns are singular in double precision.
    design = np.array([[1, 1], [1e-9, 0], [0, 1e-9]]) * [1e-20, 1e20]
    matrix = jaxtr.covariance(lambda x: design @ x - np.array([1.0, 0, 0]), np.zeros(2))
    assert_allclose(matrix, 0.5e18 * np.array([[1e40, -1], [-1, 1e-40]]), rtol=1e-6)


@pytest.mark.parametrize("model", [lambda x: x[0] * x[1] * T, lambda x: x[0] * T])
def test_undetermined_variables_give_infinity(model):
    assert np.isposinf(jaxtr.covariance(lambda x: model(x) - Y[0], jnp.array([0.3, 0.7]))).all()


def test_too_few_residuals():
    with pytest.raises(ValueError, match="more residuals than variables"):
        jaxtr.covariance(lambda x: x - 1, jnp.zeros(2))


@pytest.mark.skipif(not nist.available(), reason=nist.UNAVAILABLE)
@pytest.mark.parametrize("name", ["Bennett5", "Hahn1", "MGH10", "Lanczos3"])
@pytest.mark.slow
def test_certified_deviations(name):
    problem = nist.load(name)
    fit = jaxtr.least_squares(problem.residuals, problem.starts[0], problem.data, errors=True)
    assert_allclose(fit.stderr, problem.deviations, rtol=1e-5)
