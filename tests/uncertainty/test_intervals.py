"""Profile intervals, against roots that are found by hand."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy
from numpy.testing import assert_allclose

import jaxtr

SAMPLE = np.random.default_rng(1).normal(2, 3, size=8)


def normal(p, sample):
    return jnp.sum(((sample - p["mean"]) / p["width"]) ** 2 / 2 + jnp.log(p["width"]))


@pytest.mark.parametrize("level", [0.6827, 0.99])
def test_the_mean_and_width_of_a_small_sample(level):
    fit = jaxtr.minimize(normal, {"mean": 0.0, "width": 1.0}, (SAMPLE,), errors=True)
    lower, upper = jaxtr.intervals(normal, fit, (SAMPLE,), level=level)
    rise, count, spread = scipy.stats.chi2.ppf(level, 1) / 2, len(SAMPLE), SAMPLE.std()
    half = spread * np.expm1(2 * rise / count) ** 0.5
    assert_allclose([lower["mean"], upper["mean"]], SAMPLE.mean() + np.array([-half, half]), 1e-5)

    def excess(ratio):
        return count * ((ratio**-2 - 1) / 2 + np.log(ratio)) - rise

    ratios = [scipy.optimize.brentq(excess, *ends) for ends in ((0.1, 1), (1, 10))]
    assert_allclose([lower["width"], upper["width"]], spread * np.array(ratios), 1e-5)


@pytest.mark.slow
def test_bounds_flat_profiles_and_the_edge_of_the_domain():
    def fun(x):
        saturating = 0.4 * (1 - jnp.exp(-(x[2] ** 2)))
        walled = jnp.where(x[4] < 0.5, x[4] ** 2 / 2, jnp.nan)
        return (x[0] + 1) ** 2 / 2 + x[1] ** 2 / 2 + saturating + x[3] ** 2 + walled

    options = {"bounds": ([0, -0.5, None, None, None], None), "fixed": [3]}
    fit = jaxtr.minimize(fun, np.full(5, 0.1), errors=True, **options)
    lower, upper = jaxtr.intervals(fun, fit, **options)
    assert_allclose(lower, [0, -0.5, -np.inf, 0.1, -1], atol=1e-5)
    assert_allclose(upper, [2**0.5 - 1, 1, np.inf, 0.1, 0.5], atol=1e-5)


@pytest.mark.slow
def test_under_a_constraint():
    pull, options = np.array([30.0, 40.0]), {"eq": lambda x: x @ x - 1}
    fit = jaxtr.minimize(lambda x: -pull @ x, np.ones(2), errors=True, **options)
    angles = np.arctan2(4, 3) + np.array([-1, 1]) * np.arccos(1 - 0.5 / 50)
    found = jaxtr.intervals(lambda x: -pull @ x, fit, **options)
    assert_allclose(found, np.stack([np.cos(angles)[::-1], np.sin(angles)], axis=1), 1e-5)


def test_a_batch_of_lines_has_the_intervals_of_students_t():
    x, y = np.arange(6.0), np.random.default_rng(0).normal(size=(2, 6))
    y[1, 2] = np.nan
    fit = jaxtr.curve_fit(lambda x, a, b: a * x + b, x, y, nan_policy="omit")
    half = scipy.stats.t.ppf(0.975, [[4], [3]]) * np.asarray(fit.stderr)
    assert_allclose(fit.intervals(0.95), [fit.x - half, fit.x + half])


def test_parameters_that_stand_in_for_each_other_have_no_ends():
    x = np.arange(8.0)
    lower, upper = jaxtr.curve_fit(lambda x, a, b, c: a + (b + c) * x, x, SAMPLE).intervals()
    assert np.isposinf([-lower[1:], upper[1:]]).all() and np.isfinite([lower[0], upper[0]]).all()


def test_an_exact_fit_with_no_residual_left_over_has_no_ends():
    def residuals(x):
        return x - 1

    fit = jaxtr.least_squares(residuals, 0.0, errors=True)
    assert fit.fun == 0 and jaxtr.intervals(residuals, fit) == (-np.inf, np.inf)


def test_a_rise_that_is_lost_in_the_rounding_of_the_value():
    def fun(x):
        return 3e6 + (x / 0.002) ** 2 / 2

    fit = jaxtr.minimize(fun, np.float32(1), errors=True)
    assert_allclose(jaxtr.intervals(fun, fit), [-0.002, 0.002], rtol=1e-3)


def test_a_variable_held_near_zero_and_a_flat_minimum():
    def fun(x):
        return (x[0] + 0.5) ** 2 / 2 + x[1] ** 4

    bounds = np.array([1e-10, -np.inf]), np.inf
    fit = jaxtr.minimize(fun, np.ones(2), bounds=bounds, errors=True)
    lower, upper = jaxtr.intervals(fun, fit, bounds=bounds)
    assert_allclose([lower[1], *upper], [-(0.5**0.25), 1.25**0.5 - 0.5, 0.5**0.25], rtol=1e-3)


def test_misuse():
    fit = jaxtr.minimize(normal, {"mean": 0.0, "width": 1.0}, (SAMPLE,), errors=True)
    with pytest.raises(ValueError, match="between 0 and 1"):
        jaxtr.intervals(normal, fit, (SAMPLE,), level=95)
    with pytest.raises(ValueError, match="errors=True"):
        jaxtr.intervals(normal, fit.x, (SAMPLE,))
