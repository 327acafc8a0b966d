"""Ordinary problems whose variables act over far more, or far less, than their size."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy
from numpy.testing import assert_allclose

import jaxtr
from jaxtr import Status

NOISE = np.random.default_rng(0).normal(size=1000)
TIMES = np.linspace(60, 3060, 200)


def decay(p, xp=jnp):
    return (p[0] - p[2]) * xp.exp(-TIMES / p[1]) + p[2]


def scipy_fit(residuals, start):
    return scipy.optimize.least_squares(residuals, start, method="lm", xtol=1e-14, ftol=1e-14).x


def test_a_decay_from_a_tiny_amplitude():
    y = decay([100, 400, 20], np) + NOISE[:200]
    starts = np.array(list(itertools.product([1, 1.001, 2, 10], [30, 300, 3000], [1, 0])))
    fits = jaxtr.multistart(lambda p: decay(p) - y, starts, least_squares=True)
    expected = scipy_fit(lambda p: decay(p, np) - y, [100, 400, 20])
    assert fits.success.all()
    assert_allclose(fits.x, np.tile(expected, (24, 1)), rtol=1e-6)


def test_a_fit_that_ends_on_a_plateau_names_the_parameter():
    y = decay([100, 400, 20], np)
    fit = jaxtr.least_squares(
        lambda p: 50 * jnp.exp(-TIMES / p["tau"]) + p["c"] - y, {"c": 0.0, "tau": 0.05}
    )
    assert fit.success and "tau is not determined" in fit.message


@pytest.mark.parametrize(("centre", "dtype"), [(5898.8, np.float32), (1e6, float), (1.7e9, float)])
@pytest.mark.parametrize("fixed", [None, [0, 2]], ids=["all", "centre"])
def test_a_narrow_line_far_from_zero(centre, dtype, fixed):
    x = (centre + np.linspace(-15, 15, 121)).astype(dtype)
    y = (4000 * np.exp(-(((x - centre) / 2.2) ** 2) / 2) + 20 * NOISE[:121]).astype(dtype)

    def residuals(p, x, y):
        return p[0] * jnp.exp(-(((x - p[1]) / p[2]) ** 2) / 2) - y

    start = np.array([3500, centre - 0.8, 3], dtype)
    fit = jaxtr.least_squares(residuals, start, (x, y), fixed=fixed)
    assert fit.success and abs(fit.x[1] - centre) < 0.02


DOSES = np.r_[0, np.logspace(-2, 2, 12)]
HILLS = {
    "power": lambda p, d: p[0] / (1 + (d / p[1]) ** p[2]),
    "logarithm": lambda p, d: p[0] / (1 + jnp.exp(p[2] * (jnp.log(d) - jnp.log(p[1])))),
}


@pytest.mark.parametrize("form", HILLS)
@pytest.mark.slow
def test_a_zero_dose(form):
    hill, start = HILLS[form], np.array([90.0, 1, 1])
    y = HILLS["power"]([100, 1.3, 0.7], DOSES) + NOISE[:13]
    values, covariance = scipy.optimize.curve_fit(
        lambda d, *p: HILLS["power"](p, d), DOSES, y, start
    )
    fit = jaxtr.least_squares(lambda p: hill(p, DOSES) - y, start, errors=True, bounds=(0, None))
    general = jaxtr.minimize(lambda p: jnp.sum((hill(p, DOSES) - y) ** 2) / 2, start, errors=True)
    assert fit.success and general.success
    assert_allclose([fit.x, general.x], [values, values], rtol=1e-5)
    assert_allclose(fit.covariance, covariance, rtol=1e-3)
    scatter = 2 * fit.fun / 10
    assert_allclose(general.stderr**2 * scatter, np.diag(covariance), rtol=0.1)


def test_differences_do_not_smooth_a_kink_over():
    """They would find no slope at the tip of this cone, which is a maximum."""
    result = jaxtr.minimize(lambda x: -jnp.sqrt(x @ x) + x @ x, np.zeros(2))
    assert result.success
    assert_allclose(result.fun, -0.25)


def test_nor_do_they_open_a_plateau_of_overflow():
    x = np.arange(1.0, 9)
    result = jaxtr.minimize(lambda k: jnp.sum((1 / (1 + jnp.exp(k * x)) - 0.1) ** 2), 800.0)
    assert result.status == Status.NON_FINITE


def test_garch_with_a_variance_of_1e_minus_9():
    returns, variance = np.zeros(1000), 1e-8
    for day, shock in enumerate(NOISE):
        returns[day] = variance**0.5 * shock
        variance = 5e-10 + 0.1 * returns[day] ** 2 + 0.85 * variance

    def likelihood(p, returns):
        def day(h, r):
            return p[0] + p[1] * r**2 + p[2] * h, (jnp.log(h) + r**2 / h) / 2

        return jnp.sum(jax.lax.scan(day, jnp.var(returns), returns)[1])

    options = {"bounds": (0, 1), "ineq": lambda p, _: 1 - p[1] - p[2], "errors": True}
    tiny = jaxtr.minimize(likelihood, np.array([1e-9, 0.1, 0.8]), (returns,), **options)
    plain = jaxtr.minimize(likelihood, np.array([0.1, 0.1, 0.8]), (1e4 * returns,), **options)
    assert tiny.success and plain.success
    units = np.array([1e8, 1, 1])
    assert_allclose([units * tiny.x, units * tiny.stderr], [plain.x, plain.stderr], rtol=1e-6)


@pytest.mark.parametrize("floor", [0.0, 1e-30])
@pytest.mark.parametrize("energy", [10.0, 25.0, 45.0, 120.0])
def test_a_trace_species(energy, floor):
    def gibbs(n, g):
        return jnp.sum(n * (g + jnp.log(n / jnp.sum(n))))

    g = np.array([0, 1, energy])
    result = jaxtr.minimize(
        gibbs, np.full(3, 0.3), (g,), bounds=(floor, None), eq=lambda n, _: n.sum() - 1
    )
    assert result.success
    assert_allclose(result.x, scipy.special.softmax(-g), rtol=1e-5, atol=1e-27)


@pytest.mark.parametrize("max_steps", [1, 3, None])
def test_no_solve_returns_a_worse_point_than_its_feasible_start(max_steps):
    def well_at_the_wall(x):
        return jnp.sum((x - 0.6) ** 2 - 2 * jnp.exp(-500 * x))

    start, options = np.zeros(2), {"bounds": (0, 1), "ineq": lambda x: 1.5 - x.sum()}
    result = jaxtr.minimize(well_at_the_wall, start, max_steps=max_steps, **options)
    assert result.fun <= well_at_the_wall(start) and result.violation == 0


def charges(x):
    return 1 / np.linalg.norm(x[:3] - x[3:])


def on_sphere(lower):
    return scipy.optimize.NonlinearConstraint(lambda x: np.sum(x.reshape(2, 3) ** 2, 1), lower, 1)


DEGENERATE = {
    "no multiplier": (
        lambda x: x[0] ** 2 + 2 * x[1] ** 2 - 2 * x[0] * x[1] - 2 * x[0],
        {"x0": [-1.0, 1], "constraints": {"type": "ineq", "fun": lambda x: x[0] - x[1] - 1}},
        -2,
    ),
    "on a bound": (lambda x: x @ x, {"x0": [2.0, 2], "bounds": [(1, None), (0, None)]}, 1),
    "on a sphere": (charges, {"x0": NOISE[:6], "constraints": on_sphere(1)}, 0.5),
    "in a ball": (charges, {"x0": NOISE[:6], "constraints": on_sphere(-np.inf)}, 0.5),
}


@pytest.mark.parametrize("name", DEGENERATE)
@pytest.mark.slow
def test_a_degenerate_answer_by_differences_ends_soon(name):
    fun, options, least = DEGENERATE[name]
    result = scipy.optimize.minimize(fun, method=jaxtr.as_scipy(), **options)
    assert result.success and result.nit <= 30 and abs(result.fun - least) < 1e-9


@pytest.mark.parametrize("derivative", [jax.jacfwd, jax.grad])
def test_the_derivative_of_a_slope_in_epoch_time(derivative):
    t = 1.66e9 + np.arange(5)

    def slope(y):
        return jaxtr.least_squares(lambda p, y: p[0] + p[1] * t - y, np.zeros(2), (y,)).x[1]

    found = jax.jit(derivative(slope))(np.array([1, 2.2, 2.9, 4.1, 5]))
    assert_allclose(found, [-0.2, -0.1, 0, 0.1, 0.2], atol=1e-6)
