"""The secant conic: what it interpolates, and how far it steps."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxtr.parts.curvature import BFGS
from jaxtr.parts.horizon import Ray, SecantHorizon
from jaxtr.parts.subproblem import Solution
from tests.parts.builders import conic_model, point, point_on, problem_at, trial

pytestmark = pytest.mark.usefixtures("standard_promotion")


def learn(old, new, horizon=SecantHorizon()):  # noqa: B008
    return horizon.update(horizon.init(old), trial(old, new))


def test_model_matches_value_and_gradient_at_both_points():
    def fun(x):
        return jnp.exp(x[0]) + (x[0] - x[1]) ** 4 + x[1] ** 2

    old, new = point_on(fun, [1.0, -0.5]), point_on(fun, [0.6, -0.2])
    horizon, secant = learn(old, new)
    matrix = BFGS().update(BFGS().init(problem_at(old), old), secant, trial(old, new)).matrix
    assert abs(secant.beta - 1) > 0.01
    for end in (old, new):
        value, grad = jax.value_and_grad(conic_model)(end.x - new.x, new.grad, matrix, horizon)
        np.testing.assert_allclose(new.value + value, end.value, rtol=1e-12)
        np.testing.assert_allclose(grad, end.grad, rtol=1e-12)


def test_is_exact_on_a_conic_function():
    def fun(x):
        return (x[0] - 1) ** 2 / (1 - 0.2 * x[0]) ** 2

    horizon, _ = learn(point_on(fun, [3.0]), point_on(fun, [2.0]))
    np.testing.assert_allclose(horizon, [1 / (5 - 2)], rtol=1e-12)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        (point([2], 4, [4]), point([1], 1, [2])),
        (point([2], 4, [4]), point([1], 3.9, [2])),
        (point([2], 4, [4]), point([1], 9, [2])),
        (point([2], 4, [0]), point([1], 3, [2])),
    ],
    ids=["quadratic", "no real root", "negative root", "no slope"],
)
def test_falls_back_to_the_quadratic(old, new):
    horizon, secant = learn(old, new)
    assert (horizon, secant.beta, secant.change) == (0, 1, new.grad - old.grad)


def test_norm_and_reach_are_capped():
    capped, _ = learn(point([2], 16, [32]), point([1], 1, [4]), SecantHorizon(max_norm=0.01))
    assert abs(capped[0]) == pytest.approx(0.01)
    horizon, radius = jnp.array([3.0, 4.0]), jnp.array(2.0)
    np.testing.assert_allclose(SecantHorizon().vector(horizon, radius), 0.09 * horizon)
    np.testing.assert_array_equal(SecantHorizon().vector(horizon, radius / 100), horizon)
    np.testing.assert_array_equal(SecantHorizon(max_reach=None).vector(horizon, radius), horizon)


def travel(bend, limit, exact=False):
    """Along `w = 1`, the minimiser of `−w + w²/2`."""
    solution = Solution(jnp.ones(1), jnp.array(-1.0), jnp.array(1.0), jnp.array(False))
    return SecantHorizon().travel(Ray(solution, jnp.array(limit), jnp.array([bend]), exact, None))


@pytest.mark.parametrize(
    ("bend", "limit", "expected"),
    [(0.25, 9.0, 0.8), (-0.5, 9.0, 2), (-0.5, 1.5, 1.5), (-2.0, 9.0, 9), (30.0, 9.0, 0.03)],
    ids=["shorter", "longer", "radius", "no minimum", "pole"],
)
def test_travels_to_the_lowest_point_allowed(bend, limit, expected):
    t, decrease = travel(bend, limit)
    assert t == pytest.approx(expected)
    model = conic_model(t * np.ones(1), -np.ones(1), np.eye(1), np.array([bend]))
    assert decrease == pytest.approx(-model)


def test_keeps_to_the_region_with_an_exact_hessian():
    assert travel(5.0, 0.5, exact=True) == (0.5, 0.375)
