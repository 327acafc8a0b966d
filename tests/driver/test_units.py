"""The same problem in other units has the same answer, status, errors and derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy
from numpy.testing import assert_allclose

import jaxtr
from jaxtr import Status
from jaxtr._problem.units import power_of_two, reciprocal
from jaxtr.problems import HS71, rosenbrock

RNG = np.random.default_rng(0)
NOISE, DESIGN = RNG.normal(size=30), RNG.normal(size=(8, 4))
T = np.linspace(0, 4, 30)
Y = 2 * np.exp(-1.3 * T) + 0.5 + 0.02 * NOISE


@pytest.fixture(params=[np.float32, np.float64])
def dtype(request):
    with jax.enable_x64(request.param is np.float64):
        yield request.param


@pytest.fixture
def float32():
    with jax.enable_x64(False):
        yield


def misfit(x, a):
    return x[0] * jnp.exp(-x[1] * T) + x[2] - a * Y


def quadratic(x, a):
    return jnp.sum((DESIGN @ x) ** 2) / 2 - a * NOISE[:4] @ x


# Each has a parameter `a`. Those that start at zero give no hint of their sizes.
PROBLEMS = {
    "fit": {"residuals": misfit, "x0": [1, 1, 0]},
    "bounded fit": {"residuals": misfit, "x0": [1, 1, 0.2], "bounds": ([0, 0, 0], [9, 9, 0.4])},
    "robust fit": {"residuals": misfit, "x0": [1, 1, 1], "loss": "soft_l1"},
    "valley": {"fun": lambda x, a: rosenbrock(x * a), "x0": [0, 0, 0]},
    "quasi-Newton": {"fun": quadratic, "x0": [0] * 4, "method": "conic_lbfgs"},
    "constrained": {
        "fun": lambda x, a: HS71.fun(x),
        "x0": HS71.x0,
        "bounds": ([1] * 4, [5] * 4),
        "eq": lambda x, a: jnp.sum(x**2, keepdims=True) - 40 * a,
        "ineq": lambda x, a: jnp.stack([jnp.prod(x) - 25, 9 - x[1] - x[2]]),
    },
    "constrained from zero": {
        "fun": quadratic,
        "x0": [0] * 4,
        "eq": lambda x, a: jnp.sum(x, keepdims=True) - a,
        "ineq": lambda x, a: jnp.stack([x[0] - 0.5, x[1] + 9]),
    },
}
QUICK = ("quasi-Newton",)


def solved(problem, a, x, root, eq, ineq):
    """The problem is posed in these units, and its results are brought back from them."""
    options = {key: problem[key] for key in ("loss", "method") if key in problem}
    if "bounds" in problem:
        options["bounds"] = tuple(
            np.float32(side).astype(x.dtype) * x for side in problem["bounds"]
        )
    for name, unit in {"eq": eq, "ineq": ineq}.items():
        if name in problem:
            options[name] = lambda z, rows=problem[name], unit=unit: unit * rows(z / x, a)
    start = np.asarray(problem["x0"], x.dtype) * x
    if "residuals" in problem:
        options |= {"f_scale": 0.02 * root, "errors": "absolute"}
        found = jaxtr.least_squares(lambda z: root * misfit(z / x, a), start, **options)
    else:
        fun = problem["fun"]
        found = jaxtr.minimize(lambda z: root**2 * fun(z / x, a), start, errors=True, **options)
    forces = found.multipliers
    return {
        "x": found.x / x,
        "fun": found.fun / root**2,
        "stderr": found.stderr / x * (1 if "loss" in problem else root),
        "bounds": (forces.lower - forces.upper) * (x / root) / root,
        "eq": forces.eq * (eq / root) / root if "eq" in problem else 0.0,
        "ineq": forces.ineq * (ineq / root) / root if "ineq" in problem else 0.0,
    }, found.status


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=() if n in QUICK else pytest.mark.slow) for n in PROBLEMS]
)
def test_powers_of_ten_change_nothing(name, dtype):
    problem, random, count = PROBLEMS[name], np.random.default_rng(1), 40
    # The first member has the problem's own units.
    widest = np.linspace(0, 9, count).round()[:, None]
    x, root, eq, ineq = (
        (10.0 ** (widest * random.uniform(-1, 1, (count, size))).round()).astype(dtype)
        for size in (len(problem["x0"]), 1, 1, 2)
    )

    def with_derivatives(*units):
        one = jnp.ones((), dtype)
        return jax.jvp(lambda a: solved(problem, a, *units), (one,), (one,), has_aux=True)

    values, slopes, status = jax.jit(jax.vmap(with_derivatives))(x, root[:, 0], eq, ineq)
    assert np.all(status == Status.CONVERGED)
    tolerance = 5e-3 if dtype is np.float32 else 1e-6
    for found in (values, slopes):
        for key, members in found.items():
            first = np.broadcast_to(members[0], members.shape)
            assert np.isfinite(first).all()
            assert_allclose(
                members, first, atol=tolerance * np.max(np.abs(first)) + tolerance / 10, err_msg=key
            )


@pytest.mark.usefixtures("float32")
@pytest.mark.parametrize("x_scale", [None, 1.0])
@pytest.mark.slow
def test_a_portfolio_of_any_budget(x_scale):
    s = np.linspace(1, 1.8, 5)
    risk = np.float32(1e-4 * (0.95 * np.outer(s, s) + 0.05 * np.diag(s**2)))

    def shares(budget, start):
        def weights(b):
            options = {"bounds": (0, None), "eq": lambda w: w.sum() - b, "x_scale": x_scale}
            return jaxtr.minimize(lambda w: w @ risk @ w, jnp.full(5, start), **options).x

        found, slopes = jax.jvp(weights, (budget,), (1.0,))
        return found / budget, slopes

    # In the caller's own units, the barrier stops before the variables have landed.
    cases = [(1, 0.2), (1e4, 2000), (1e4, 1)] + [(1e-9, 2e-10), (1e6, 0)] * (x_scale is None)
    found = jax.jit(jax.vmap(shares))(*np.float32(cases).T)
    assert_allclose(found, np.broadcast_to([1, 0, 0, 0, 0], (2, len(cases), 5)), atol=1e-4)


def ohm(volts, resistance, leak):
    return volts / resistance + leak


def absorption(column, count, section, xp=jnp):
    return count * xp.exp(-section * column)


def arrhenius(kelvin, factor, energy, xp=jnp):
    return factor * xp.exp(-energy / (8.314 * kelvin))


# The model, its points, the truth, and the start.
SCIENCE = {
    "resistance": (lambda *a, xp=jnp: ohm(*a), T / 4, [1e10, 2e-11], [5e9, 1e-11]),
    "cross-section": (absorption, T * 7.5e16, [5e4, 8e-18], [4e4, 1e-17]),
    "long column": (absorption, T * 2.5e17, [5e4, 8e-18], [4e4, 1e-17]),
    "Arrhenius": (arrhenius, 300 + 7.5 * T, [1e10, 1.1e5], [5e9, 1.08e5]),
}


@pytest.mark.usefixtures("float32")
@pytest.mark.parametrize("name", SCIENCE)
def test_ordinary_science_in_float32_has_scipys_errors(name):
    model, x, truth, start = SCIENCE[name]
    y = model(x, *truth, xp=np) * (1 + 0.01 * NOISE)
    values, covariance = scipy.optimize.curve_fit(
        lambda x, *p: model(x, *(np.array(p) * truth), xp=np) / y.max(), x, y / y.max(), [1, 1]
    )
    fit = jaxtr.curve_fit(model, x, y, start)
    assert fit.success and "not determined" not in fit.message
    assert_allclose(fit.x / np.array(truth), values, rtol=2e-3)
    assert_allclose(fit.stderr / np.array(truth), np.diag(covariance) ** 0.5, rtol=5e-3)


@pytest.mark.usefixtures("float32")
def test_a_derivative_that_underflows_in_jax_brings_no_success():
    fit = jaxtr.curve_fit(lambda v, r, c: v * r**-1 + c, T, ohm(T, 1e25, 2e-26), [5e24, 1e-26])
    assert not fit.success and "underflow" in fit.message


@pytest.mark.usefixtures("float32")
@pytest.mark.parametrize(("sigma", "unit"), [(1e25, 1), (1e-15, 1), (1, 1e-25), (1, 1e25)])
@pytest.mark.slow
def test_the_scale_of_sigma_or_of_the_data_changes_no_fit(sigma, unit):
    def findings(sigma, unit):
        start, sizes = np.array([unit, 1, 0]), np.array([unit, 1, unit])
        fit = jaxtr.curve_fit(lambda t, a, k, c: a * jnp.exp(-k * t) + c, T, unit * Y, start, sigma)
        assert fit.success
        lower, upper = fit.intervals()
        return *(np.array([fit.x, fit.stderr, upper - lower]) / sizes), fit.predict()[1] / unit

    for found, expected in zip(findings(sigma, unit), findings(1, 1), strict=True):
        assert_allclose(found, expected, rtol=2e-3)


@pytest.mark.usefixtures("float32")
def test_a_covariance_taken_afterwards():
    sizes = np.float32([1e-12, 1e9, 1e-12])

    def residuals(x, sizes, unit):
        return unit * misfit(x / sizes, 1)

    plain = jaxtr.least_squares(residuals, np.ones(3), (np.ones(3), 1.0), errors=True)
    found = jaxtr.covariance(residuals, plain.x * sizes, (sizes, 1e-25))
    assert_allclose(np.asarray(found) / sizes / sizes[:, None], plain.covariance, rtol=1e-3)


@pytest.mark.slow
def test_what_is_watched_and_a_warm_start_are_in_the_callers_units():
    sizes, steps = np.array([1e-9, 1e6]), []

    def fun(x):
        return 1e20 * jnp.sum((x / sizes - 2) ** 2)

    def circle(x):
        return 1e-12 * (jnp.sum((x / sizes) ** 2) - 2)

    start = sizes * [1, 3]
    found = jaxtr.minimize(fun, start, eq=circle, history=True, callback=steps.append)
    assert_allclose([found.fun, found.multipliers.eq], [2e20, -1e32])
    assert_allclose(found.grad, -2e20 / sizes)
    record = found.history.trimmed()
    assert_allclose(record.origin[0], start)
    assert_allclose(record.value, [fun(x) for x in record.x])
    assert_allclose([step.x for step in steps], record.x)
    assert_allclose(steps[0].violation, abs(circle(steps[0].x)))
    assert jaxtr.minimize(fun, found.x, eq=circle, warm_start=found).nit <= 2


def test_gtol_and_the_optimality_are_in_the_callers_units():
    def fun(x):
        return 1e-12 * jnp.sum(jnp.cosh(x / 1e-6 - 3))

    for gtol in (1e-7, 1e-12, None):
        found = jaxtr.minimize(fun, np.full(2, 1e-6), gtol=gtol)
        assert found.success and found.optimality <= (gtol or 1e-15)
        assert_allclose(found.optimality, np.max(np.abs(jax.grad(fun)(found.x))), atol=1e-20)


@pytest.mark.parametrize("method", ["auto", "conic_lbfgs"])
@pytest.mark.slow
def test_a_start_that_is_tiny_or_far_by_chance_is_no_unit(method, dtype):
    starts = np.array([[1e-12, 1e-12], [1e-20, 3], [1e5, 0], [1e5, -1e5]], dtype)
    found = jaxtr.multistart(lambda x: jnp.sum((x - 1) ** 2) + x[0] * x[1], starts, method=method)
    assert found.success.all() and found.nit.max() < 30
    assert_allclose(found.x, 2 / 3, rtol=1e-3)


def test_a_bound_that_keeps_a_huge_variable_positive_does_not_underflow():
    with jax.enable_x64(False):
        found = jaxtr.minimize(lambda x: x + 1e-30 * jnp.log(x), 1e15, bounds=(1e-30, None))
    assert found.success and found.x > 0 and np.isfinite(found.fun)


NEAR_ZERO = {
    "power": (lambda x: x**4 - x**2, 0.5**0.5),
    "root": (lambda x: x - 2 * jnp.sqrt(x), 1),
    "entropy": (lambda x: x * jnp.log(x), 1 / np.e),
    "logarithm": (lambda x: x - jnp.log(x), 1),
}


@pytest.mark.usefixtures("float32")
@pytest.mark.parametrize("name", NEAR_ZERO)
@pytest.mark.slow
def test_a_start_that_only_avoids_zero_is_no_unit(name):
    fun, answer = NEAR_ZERO[name]
    found = jaxtr.multistart(fun, np.float32([1e-18, 1e-15, 1e-9, 1e-6]))
    assert found.success.all()
    assert_allclose(found.x, answer, rtol=1e-3)


@pytest.mark.usefixtures("float32", "standard_promotion")
@pytest.mark.slow
def test_the_status_does_not_turn_on_how_near_a_variable_is_to_landing():
    random = np.random.default_rng(0)
    target = np.float32(random.uniform(0.5, 2, 40))

    def solve(unit):
        def fun(x):
            z = x / unit
            return jnp.sum((z - target) ** 2 + 0.1 * z**4) + jnp.sum(jnp.diff(z) ** 2)

        def products(x):
            return (x / unit)[::4] * ((x / unit)[1::4] + 0.1) - 1

        return jaxtr.minimize(fun, unit, eq=products, bounds=(-unit, 1.2 * unit)).success

    assert jax.jit(jax.vmap(solve))(np.float32(10 ** random.uniform(-0.3, 0, (20, 40)))).all()


@pytest.mark.usefixtures("float32")
@pytest.mark.slow
def test_a_tiny_amplitude_that_starts_far_too_low_and_a_tiny_constant_that_is_fixed():
    def model(t, height, rate, floor):
        return height * jnp.exp(-rate * t) + floor

    plain = jaxtr.curve_fit(model, T, Y, [1e-5, 1, 0.4], fixed=["floor"])
    tiny = jaxtr.curve_fit(model, T, 1e-22 * Y, [1e-27, 1, 0.4e-22], fixed=["floor"])
    assert tiny.success
    for name in ("x", "stderr"):
        assert_allclose(
            getattr(tiny, name) / np.array([1e-22, 1, 1e-22]), getattr(plain, name), 1e-3
        )


def test_the_reciprocal_of_every_unit_is_exact(dtype):
    limit = -np.finfo(dtype).minexp
    sizes = np.ldexp(dtype(1.5), np.arange(-limit, limit + 1))
    units = power_of_two(jnp.asarray(sizes))
    np.testing.assert_array_equal(units, sizes / dtype(1.5))
    np.testing.assert_array_equal(reciprocal(units), 1 / np.asarray(units))


def test_a_start_that_only_looks_odd_costs_two_more_gradients():
    def spent(**options):
        x0 = jnp.array([1e-5, 1.0, 2.0])
        return jaxtr.minimize(rosenbrock, x0, method="conic_lbfgs", max_steps=1, **options).njev

    assert spent() == spent(x_scale=1) + 2
