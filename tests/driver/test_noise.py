"""A floor of noise ends a run soon, and in success. A kink or a wrong gradient does not succeed."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.optimize
from jax.lax import stop_gradient

import jaxtr

WEIGHTS = np.logspace(0, 2, 5)
STARTS = np.random.default_rng(0).uniform(-2, 3, (10, 5))


def bowl(x):
    return 1 + jnp.sum(WEIGHTS * (jnp.cosh(x - 1) - 1))


def jittered(x, deviation, kink, bias):
    """Each point has its own noise, in the value and the gradient. `bias` is in the latter only."""
    words = jax.lax.bitcast_convert_type(stop_gradient(x @ np.sqrt(np.arange(1.0, 6))), jnp.uint32)
    noise = deviation * jax.random.normal(
        jax.random.fold_in(jax.random.key(words[0]), words[1]), (6,)
    )
    tilt = (noise[1:] + bias * WEIGHTS) @ (x - stop_gradient(x))
    return bowl(x) + noise[0] + tilt + kink * WEIGHTS @ jnp.abs(x - 0.7)


def runs(deviation, kink=0.0, bias=0.0, **options):
    args = tuple(map(np.float64, (deviation, kink, bias)))
    return [jaxtr.minimize(jittered, x0, args, **options) for x0 in STARTS]


@pytest.mark.parametrize("deviation", [1e-7, 1e-4, 1e-2])
def test_noise_is_measured_and_ends_the_run(deviation):
    results = runs(deviation)
    for result in results:
        assert result.success and result.nit <= 30
        assert bowl(result.x) - 1 < deviation
    assert deviation / 2 < np.median([result.noise for result in results]) < 20 * deviation
    assert "noise" in max(results, key=lambda result: result.noise).message


@pytest.mark.parametrize("deviation", [0, 1e-7, 1e-4, 1e-2])
def test_a_wrong_gradient_stalls_soon(deviation):
    for result in runs(deviation, bias=0.5):
        assert result.status == jaxtr.Status.STALLED and result.nit <= 50


@pytest.mark.parametrize("deviation", [0, 1e-7, 1e-4, 1e-2])
def test_a_kink_is_no_success(deviation):
    assert not any(result.success for result in runs(deviation, kink=3.0))


@pytest.mark.slow
def test_noise_does_not_excuse_a_gtol():
    for result in runs(1e-2, gtol=1e-8):
        assert result.status == jaxtr.Status.STALLED and result.nit < 1000


def test_plain_arithmetic_is_not_probed():
    assert jaxtr.minimize(bowl, STARTS[0], method="conic_lbfgs").noise is None


TIMES, TRUTH = np.linspace(0, 10, 40), np.array([1.5, 1.0, 3.0, 1.0, 1.0, 1.0])


def predation(t, y, rates):
    return y * jnp.stack([rates[0] - rates[1] * y[1], rates[3] * y[0] - rates[2]])


def coarse_misfit(x, observed):
    solution = diffrax.diffeqsolve(
        *(diffrax.ODETerm(predation), diffrax.Tsit5(), 0.0, 10.0, 0.1, x[4:], x[:4]),
        saveat=diffrax.SaveAt(ts=TIMES),
        stepsize_controller=diffrax.PIDController(1e-3, 1e-6),
        max_steps=64,
        throw=False,
    )
    return solution.ys - observed


def exact_path(x):
    def field(y, t):
        return y * [x[0] - x[1] * y[1], x[3] * y[0] - x[2]]

    return scipy.integrate.odeint(field, x[4:], TIMES, rtol=1e-11, atol=1e-11)


@pytest.mark.usefixtures("standard_promotion")
@pytest.mark.slow
def test_fits_through_diffraxs_default_adjoint():
    fit, successes = jax.jit(lambda x0, data: jaxtr.least_squares(coarse_misfit, x0, (data,))), 0
    for seed in range(20):
        random = np.random.default_rng(seed)
        data = exact_path(TRUTH) + random.normal(0, 0.1, (40, 2))
        result = fit(TRUTH * random.uniform(0.9, 1.1, 6), data)
        best = scipy.optimize.least_squares(lambda x, y=data: np.ravel(exact_path(x) - y), TRUTH)
        np.testing.assert_allclose(result.x, best.x, rtol=0.05)
        successes += bool(result.success and result.nit <= 60)
    assert successes >= 19
