"""The conic dogleg and the closed form, against the same paths drawn in `s`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq

from jaxtr._subproblems.quadratic import Dense
from jaxtr.parts import Local
from jaxtr.parts.subproblem import ClosedForm, Dogleg, QuasiNewton, Request
from tests.parts.builders import conic_model

pytestmark = pytest.mark.usefixtures("standard_promotion")

GRAD, MATRIX = np.array([1.0, 1.0, -0.5]), np.diag([0.5, 10.0, 3.0])
HORIZONS = [np.zeros(3), np.array([0.2, -0.1, 0.1]), np.array([-0.3, 0.2, 0.0])]


@jax.jit(static_argnums=0)
def solve(subproblem, matrix, horizon, radius, grad=GRAD):
    """The step in `s`, and the solution that it came from."""
    solution = subproblem.solve(Local(0 * grad, Dense(grad, matrix), horizon), Request(radius))
    return solution.vector / (1 + horizon @ solution.vector), solution


@pytest.mark.parametrize("horizon", HORIZONS)
@pytest.mark.parametrize("radius", [0.1, 0.8, 50.0], ids=["first leg", "second leg", "inside"])
def test_follows_the_path_through_the_conic_cauchy_and_newton_points(horizon, radius):
    cauchy, newton = (
        w / (1 + horizon @ w)
        for w in (-GRAD * (GRAD @ GRAD) / (GRAD @ MATRIX @ GRAD), -np.linalg.solve(MATRIX, GRAD))
    )

    def path(t):
        return t * cauchy if t < 1 else cauchy + (t - 1) * (newton - cauchy)

    inside = np.linalg.norm(newton) <= radius
    end = 2 if inside else brentq(lambda t: np.linalg.norm(path(t)) - radius, 0, 2)
    step, solution = solve(Dogleg(), MATRIX, horizon, radius)
    np.testing.assert_allclose(step, path(end), rtol=1e-9)
    assert solution.on_boundary != inside


@pytest.mark.parametrize("subproblem", [Dogleg(), ClosedForm()], ids=repr)
def test_gives_cauchy_decrease_on_any_matrix(subproblem):
    random = np.random.default_rng(0)
    for case in range(200):
        root, radius = random.normal(size=(3, 3)), 10 ** random.uniform(-2, 2)
        matrix = [root @ root.T, root + root.T, np.outer(root[0], root[0]), 0 * root][case % 4]
        horizon = random.uniform(-0.5, 0.5, 3) / radius
        step, solution = jax.device_get(solve(subproblem, matrix, horizon, radius))
        line = np.linspace(0, -radius, 50)[:, None] * GRAD / np.linalg.norm(GRAD)
        lowest = min(conic_model(each, GRAD, matrix, horizon) for each in line)
        value = conic_model(step, GRAD, matrix, horizon)
        assert np.linalg.norm(step) <= radius * (1 + 1e-9)
        assert value <= lowest * (1 - 1e-9)
        assert solution.decrease == pytest.approx(-value)


def test_stops_at_the_boundary_when_the_newton_point_lies_beyond_infinity():
    horizon = np.array([1.0, 0, 0])
    step, _ = solve(Dogleg(), MATRIX, horizon, 30.0)
    assert np.linalg.norm(step) == pytest.approx(30)
    assert horizon @ step < 1


@pytest.mark.parametrize(
    ("tilt", "radius", "tau"), [(0.5, 9.0, 1 / 1.5), (0.5, 0.3, 0.2), (3.0, 0.3, 0.2)]
)
def test_closed_form(tilt, radius, tau):
    step, _ = solve(ClosedForm(), 2 * np.eye(3), tilt * GRAD / (GRAD @ GRAD), radius)
    np.testing.assert_allclose(step, -tau * GRAD)


def test_quasi_newton_step_descends_on_an_indefinite_matrix():
    step, _ = solve(QuasiNewton(), np.diag([-0.5, 10.0, 3.0]), HORIZONS[0], 1.0)
    assert GRAD @ step < -0.5


def test_zero_gradient_gives_no_step():
    step, solution = solve(Dogleg(), MATRIX, HORIZONS[1], 1.0, jnp.zeros(3))
    assert not step.any()
    assert solution.decrease == 0
