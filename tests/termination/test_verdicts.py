"""Whole solves in float32 that are easy to misjudge, and what their messages say."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.optimize

import jaxtr
from jaxtr import Status

pytestmark = pytest.mark.usefixtures("standard_promotion")


@pytest.fixture
def single():
    with jax.enable_x64(False):
        yield


def test_a_polynomial_fit_is_solved_or_called_ill_conditioned(single):
    basis = np.vander(np.linspace(0.2, 1, 30), 9)
    fit = jax.jit(lambda y: jaxtr.minimize(lambda x: jnp.sum((basis @ x - y) ** 2), jnp.zeros(9)))
    messages = []
    for seed in range(10):
        y = np.random.default_rng(seed).normal(size=30)
        result, least = fit(y), np.linalg.lstsq(basis, y)[1][0]
        assert not result.success or result.fun < 1.001 * least
        messages.append(result.message)
    assert sum("ill-conditioned" in message for message in messages) >= 8
    assert not any("kink" in message or "ReLU" in message for message in messages)


def test_a_flat_direction_with_no_slope_is_a_success(single):
    t = np.linspace(0, 1, 30)
    y = 2 * t + 1 + np.random.default_rng(0).normal(0, 0.1, 30)
    starts = np.random.default_rng(1).uniform(0.5, 3, (100, 3))
    results = jaxtr.multistart(lambda p: jnp.sum((p[0] * p[1] * t + p[2] - y) ** 2), starts)
    assert results.success.all()
    np.testing.assert_allclose(results.fun, np.polyfit(t, y, 1, full=True)[1][0], rtol=1e-5)


def test_rounding_inside_the_objective_is_measured(single):
    def cancelling(x):
        return jnp.sum(
            (jnp.sin(x) + 1000 - (1000.3 + jnp.arange(3) / 7)) ** 2 + (x - 0.5) ** 2 / 99
        )

    result = jaxtr.minimize(cancelling, jnp.zeros(3))
    assert result.success
    np.testing.assert_allclose(result.x, np.arcsin(0.3 + np.arange(3) / 7), atol=3e-3)


BEACONS = np.array([[0, 0, 3], [6, 0, 3], [0, 5, 3], [6, 5, 3]], np.float32)
RANGES = np.linalg.norm(BEACONS - [1, 2, 1], axis=1)


@pytest.mark.parametrize("start", [BEACONS.mean(axis=0), BEACONS[0]], ids=["saddle", "cone"])
def test_ranges_to_beacons_in_a_plane(start, single):
    fit = jaxtr.least_squares(lambda p: jnp.linalg.norm(BEACONS - p, axis=1) - RANGES, start)
    assert fit.success and "not determined" not in fit.message
    np.testing.assert_allclose(abs(fit.x - np.array([0, 0, 3])), [1, 2, 2], rtol=1e-5)


def test_a_constraint_with_no_derivative_at_the_start(single):
    result = jaxtr.minimize(
        lambda x: jnp.sum((x - jnp.array([3, 4])) ** 2),
        jnp.zeros(2),
        ineq=lambda x: 1 - jnp.linalg.norm(x),
    )
    assert result.success
    np.testing.assert_allclose(result.x, [0.6, 0.8], rtol=1e-4)


@pytest.mark.parametrize("squares", [True, False])
def test_a_circuit_that_is_not_finite_on_its_bounds(squares, single):
    omega, truth = 2j * np.pi * np.logspace(-2, 3, 16), np.array([0.02, 0.01, 3, 0.005, 0.2])

    def impedance(p):
        return p[0] + 1 / (1 / p[1] + omega * p[2]) + 1 / (1 / p[3] + omega * p[4])

    def misfit(p):
        residuals = impedance(p) / impedance(truth) - 1
        return residuals if squares else jnp.sum(jnp.abs(residuals) ** 2)

    solve = jaxtr.least_squares if squares else jaxtr.minimize
    result = solve(misfit, jnp.array([1, 1, 1, 1, 0.1]), bounds=(0, jnp.inf))
    assert result.success
    np.testing.assert_allclose(np.sort(result.x), np.sort(truth), rtol=1e-3)


def test_a_minimum_at_which_the_jacobian_is_singular():
    """Freudenstein and Roth's two equations have a local minimum that is no root."""

    def residuals(x):
        return x[0] + jnp.array(
            [-13 + ((5 - x[1]) * x[1] - 2) * x[1], -29 + ((x[1] + 1) * x[1] - 14) * x[1]]
        )

    fit = jaxtr.least_squares(residuals, np.array([0.5, -2]))
    assert fit.success
    np.testing.assert_allclose(2 * fit.fun, 48.98425368, rtol=1e-9)


SEEN = {
    "kinks": lambda x: jnp.sum((x - jnp.array([3, 0.1])) ** 2 + jnp.abs(x)),
    "not finite": lambda x: jnp.where(x[0] > 0.5, x @ x, jnp.nan),
    "as the gradient says": lambda x: x @ x - jnp.sum(jax.lax.stop_gradient(3 * x)),
}


@pytest.mark.parametrize("words", SEEN)
def test_a_stall_names_what_was_seen(words, single):
    result = jaxtr.minimize(SEEN[words], jnp.ones(2))
    assert result.status == Status.STALLED
    assert [each for each in SEEN if each in result.message] == [words]


def test_a_smooth_run_that_misses_its_gtol_blames_no_kink(single):
    result = jaxtr.minimize(lambda x: (x**2 - 2) ** 2, 1.0, gtol=1e-12)
    assert result.status == Status.STALLED and "gtol = 1e-12" in result.message
    assert "float64" in result.message and "kink" not in result.message


def absorption(y, p, xp):
    return xp.stack([-p[0] * y[0], p[0] * y[0] - p[1] * y[1] / (p[2] + y[1])])


@pytest.mark.slow
def test_fits_through_an_ode_solver_succeed_at_any_tolerance():
    times, start = np.linspace(0, 24, 40), np.array([1, 0.8, 1.5])

    def exact(p):
        field = lambda y, t: absorption(y, p, np)  # noqa: E731
        return scipy.integrate.odeint(field, [10, 0], times, rtol=1e-11, atol=1e-11)[:, 1]

    def misfit(p, data, rtol):
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, y, p: absorption(y, p, jnp)),
            *(diffrax.Dopri5(), 0.0, 24.0, 0.1, jnp.array([10.0, 0]), p),
            saveat=diffrax.SaveAt(ts=times),
            stepsize_controller=diffrax.PIDController(rtol, rtol / 100),
            adjoint=diffrax.ForwardMode(),
        )
        return solution.ys[:, 1] - data

    fit = jax.jit(lambda *args: jaxtr.least_squares(misfit, start, args))
    draws = exact([1.2, 1, 2]) + np.random.default_rng(0).normal(0, 0.1, (20, 40))
    least = [scipy.optimize.least_squares(lambda p, y=y: exact(p) - y, start).cost for y in draws]
    for rtol in (1e-2, 1e-3, 1e-4, 1e-8):
        results = [fit(y, rtol) for y in draws]
        assert sum(bool(result.success) for result in results) >= 19
        np.testing.assert_allclose([r.fun for r in results], least, rtol=max(50 * rtol, 1e-5))
