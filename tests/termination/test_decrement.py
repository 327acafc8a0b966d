"""The decrement and the noise, against values that are known in closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxtr._problem.problem import Problem
from jaxtr._subproblems.quadratic import Dense, Operator, SquareRoot
from jaxtr._termination.decrement import Site, decrement
from jaxtr._termination.probes import probe_line
from jaxtr.parts import Point

pytestmark = pytest.mark.usefixtures("standard_promotion")
SIZE = 5
FORMS = {
    "factors": lambda grad, root: Dense(grad, root.T @ root),
    "QR": lambda grad, root: SquareRoot(root, jnp.linalg.solve(root.T, grad)),
    "products": lambda grad, root: Operator(grad, lambda v: root.T @ (root @ v)),
    "differences": lambda grad, root: None,
}


def site_of(fun, x, bounds=None):
    problem = Problem(fun, x, float(jnp.finfo(x.dtype).eps), bounds=bounds)
    value, grad = jax.value_and_grad(fun)(x)
    return Site(problem, Point(x, value, grad, jnp.max(jnp.abs(grad))), 1.0, value)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("form", FORMS)
def test_on_a_quadratic_it_is_the_whole_decrease_in_any_units(form, dtype):
    @jax.jit
    def remaining(root, centre, x, lower):
        fun = lambda x: 1 + jnp.sum((root @ (x - centre)) ** 2) / 2  # noqa: E731
        site = site_of(fun, x, (lower, jnp.full_like(x, jnp.inf)))
        return decrement(site, FORMS[form](site.point.grad, root), jnp.array(True)).decrease

    for seed in range(5):
        random = np.random.default_rng(seed)
        units = 10 ** random.uniform(-5, 5, SIZE)
        root = np.triu(random.normal(0, 0.2, (SIZE, SIZE)) + 2 * np.eye(SIZE)) / units
        centre = units * random.uniform(1, 2, SIZE)
        x = centre * np.r_[1.5, random.uniform(0.9, 1.1, SIZE - 1)]
        # The first variable is held by its bound.
        lower = np.r_[x[0], np.full(SIZE - 1, -np.inf)]
        residuals, free = root @ (x - centre), (root * units)[:, 1:]
        expected = np.sum((free @ np.linalg.lstsq(free, residuals)[0]) ** 2) / 2
        found = remaining(*map(dtype, (root, centre, x, lower)))
        np.testing.assert_allclose(found, expected, rtol=0.02 if form == "differences" else 1e-3)


@pytest.mark.parametrize("form", ["factors", "products"])
def test_a_slope_along_a_flat_direction_is_unresolved_and_a_level_one_is_not(form):
    root = jnp.array([[1.0, 1.0]])

    def at(tilt):
        site = site_of(lambda x: 1 + (x[0] + x[1] - 2) ** 2 / 2 + tilt * (x[0] - x[1]), jnp.ones(2))
        return decrement(site, FORMS[form](site.point.grad, root), jnp.array(True))

    assert at(1e-13).unresolved and not at(1e-13).is_rounding
    assert at(1e-17).is_rounding


def test_a_saddle_is_not_excused_by_the_rounding_of_the_value():
    site = site_of(lambda x: 1 + (x[0] - 1) ** 2 - (x[1] - 1) ** 2, jnp.array([1, 1 + 1e-10]))
    found = decrement(site, Dense(site.point.grad, jnp.diag(jnp.array([2.0, -2]))), jnp.array(True))
    assert found.concave and not found.is_rounding


def line_of(extra, x):
    site = site_of(lambda x: jnp.sum(jnp.cosh(x) + extra(x)), jnp.atleast_1d(x))
    return probe_line(site.problem, site.point, jnp.array([1e-3]), True)


def test_noise_is_measured_to_within_a_third():
    def noise(x):
        word = jax.lax.bitcast_convert_type(jax.lax.stop_gradient(x[0]), jnp.uint32)[0]
        return 1e-4 * jax.random.normal(jax.random.key(word))

    found = jax.jit(jax.vmap(lambda x: line_of(noise, x).deviation))(jnp.linspace(0.1, 1, 200))
    np.testing.assert_allclose(np.median(found), 1e-4, rtol=1 / 3)


def test_a_jump_a_kink_and_ripples_are_no_noise():
    jump, kink, ripples = (
        line_of(extra, 0.5)
        for extra in (lambda x: x > 0.5035, lambda x: abs(x - 0.5035), lambda x: jnp.sin(2e3 * x))
    )
    assert jump.deviation < 1e-12 and kink.deviation == ripples.deviation == 0
    np.testing.assert_allclose(kink.jump, 2e-3, rtol=1e-2)
    assert jump.jump == 0


def test_a_slope_that_the_gradient_lacks_is_priced():
    hidden = line_of(lambda x: jax.lax.stop_gradient(0.3 * x), 0.0).hidden_decrease(0.0)
    # The true cost is 0.3² / 2. One of the eight intervals is excused.
    np.testing.assert_allclose(hidden, (7 / 8 * 0.3) ** 2 / 2, rtol=0.01)
