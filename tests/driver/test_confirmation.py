"""With no `gtol`, Newton's method is spared only where its Hessian shows a finished minimum."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxtr

SIZE = 20
RANDOM = np.random.default_rng(0)
ROTATION = np.linalg.qr(RANDOM.normal(size=(SIZE, SIZE)))[0]
CENTRE, START = RANDOM.uniform(1, 2, (2, SIZE))


def fit(x, weights, units=1.0):
    return jnp.sum((weights * (ROTATION @ (x / units - CENTRE))) ** 2)


def test_an_easy_problem_takes_one_hessian_and_one_program(compilations):
    result = jaxtr.minimize(fit, START, (np.linspace(1, 2, SIZE),))
    assert result.success and result.nhev == SIZE
    assert sum("solve" in name for name in compilations) == 1
    np.testing.assert_allclose(result.x, CENTRE, rtol=1e-14)


@pytest.mark.parametrize("flattest", [1e-2, 1e-3, 1e-4])
def test_a_flat_direction_gets_the_digits_that_its_condition_allows(flattest):
    result = jaxtr.minimize(fit, START, (np.r_[flattest, np.ones(SIZE - 1)],))
    assert result.success
    np.testing.assert_allclose(result.x, CENTRE, rtol=1e-14 / flattest**2)


def test_a_variable_in_small_units_is_not_left_behind():
    units = np.r_[1e9, np.ones(SIZE - 1)]
    result = jaxtr.minimize(fit, START * units, (np.ones(SIZE), units))
    np.testing.assert_allclose(result.x / units, CENTRE, rtol=1e-10)


def test_a_saddle_that_symmetry_hides_is_left():
    def ridge(x):
        return ((x[0] - x[1]) ** 2 - 1) ** 2 + jnp.sum(jnp.cosh(x - np.pi / 3)) / 10

    result = jaxtr.minimize(ridge, np.r_[0.5, 0.5, START[2:]])
    assert result.success and abs(result.x[0] - result.x[1]) > 0.9


def test_the_tip_of_a_cone_is_no_success():
    result = jaxtr.minimize(lambda x: jnp.linalg.norm(ROTATION @ x - CENTRE), START)
    np.testing.assert_allclose(ROTATION @ result.x, CENTRE, atol=1e-10)
    assert result.status == jaxtr.Status.STALLED


def test_negative_curvature_across_an_active_bound_does_not_count():
    def tilted(x):
        return jnp.sum(jnp.cosh(x[1:] - CENTRE[1:])) - x[0] ** 2

    result = jaxtr.minimize(tilted, START, bounds=(0, 3))
    assert result.success and result.nhev == SIZE
    np.testing.assert_allclose(result.x, np.r_[3, CENTRE[1:]], rtol=1e-14)
