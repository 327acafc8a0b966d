"""The self-scaled updates of a square root, against the textbook's updates of the matrix."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxtr.parts.curvature import Secant, SelfScaled
from tests.parts.builders import point, problem_at, trial

pytestmark = pytest.mark.usefixtures("standard_promotion")

SIZE = 6


def textbook(inverse, step, change, broyden, first):
    """The update as Urbán, Stefanou and Pons (2025) give it."""
    image, curvature = inverse @ change, step @ change
    h, b = change @ image / curvature, step @ np.linalg.solve(inverse, step) / curvature
    a, phi, tau = b * h - 1, 1, min(1, 1 / b)
    if broyden:
        rho = min(1, h * (1 - np.sqrt(a / (1 + a))))
        theta = max((rho - 1) / a, min(1 / rho, (1 - b) / b))
        sigma = 1 + a * theta
        power, phi = abs(sigma) ** (1 / (1 - SIZE)), (1 - theta) / sigma
        tau = min(power * tau, sigma) if theta <= 0 else tau * min(power, 1 / theta)
    v = step / curvature - image / (change @ image)
    kept = (
        inverse
        - np.outer(image, image) / (change @ image)
        + phi * (change @ image) * np.outer(v, v)
    )
    return kept / (h if first else tau) + np.outer(step, step) / curvature


@jax.jit(static_argnums=0)
def learn(part, state, old, new, accepted):
    secant = Secant(new.x - old.x, new.grad - old.grad)
    return part.learn(state, secant, trial(old, new, accepted=accepted))


def matrix(state):
    root = np.asarray(state.root, float)
    return root @ root.T


def walk(part, hessian, random, steps):
    """Steps on a quadratic, a third of them rejected, with the states before and after each."""
    old = point(x := random.normal(size=SIZE), 0, hessian @ x)
    state = part.init(problem_at(old), old)
    for _ in range(steps):
        x = old.x - random.uniform(0.2, 1.5) * state.gradient.whole
        new, accepted = point(x, 0, hessian @ x), random.uniform() < 2 / 3
        after = learn(part, state, old, new, accepted)
        yield state, np.asarray(new.x - old.x), after, (old := new if accepted else old)
        state = after


@pytest.mark.parametrize("broyden", [False, True])
@settings(max_examples=20, deadline=None, derandomize=True)
@given(seed=st.integers(0, 10**6))
def test_each_update_is_the_textbooks(broyden, seed):
    random = np.random.default_rng(seed)
    root = random.normal(size=(SIZE, SIZE))
    hessian = root @ root.T + 0.1 * np.eye(SIZE)
    for count, (before, step, after, at) in enumerate(
        walk(SelfScaled(broyden), hessian, random, 6)
    ):
        expected = textbook(matrix(before), step, hessian @ step, broyden, first=count == 0)
        np.testing.assert_allclose(matrix(after), expected, atol=1e-6 * np.max(expected))
        np.testing.assert_allclose(matrix(after) @ hessian @ step, step, atol=1e-9)
        np.testing.assert_allclose(after.gradient.whole, matrix(after) @ at.grad, atol=1e-9)


def test_float32_stays_positive_definite_beyond_its_own_condition_number():
    with jax.enable_x64(False):
        random = np.random.default_rng(0)
        basis, _ = np.linalg.qr(random.normal(size=(SIZE, SIZE)))
        hessian = basis * np.logspace(0, 9, SIZE) @ basis.T
        for _, _, state, at in walk(SelfScaled(), hessian, random, 40):
            assert state.root.dtype == np.float32
            assert np.linalg.svd(np.asarray(state.root, float), compute_uv=False)[-1] > 0
            assert at.grad @ state.gradient.whole > 0


@pytest.mark.parametrize(
    ("grad", "accepted", "factor"),
    [([-3, 1], True, 3), ([-3, 1], False, 1), ([np.nan, 1], False, 1)],
    ids=["concave", "concave and rejected", "not finite"],
)
def test_a_step_that_shows_no_curvature_leaves_the_shape_alone(grad, accepted, factor):
    old, part = point([0, 0], 1, [-2, 0]), SelfScaled()
    state = part.init(problem_at(old), old)
    after = learn(part, state, old, point([1, 0], 0, grad), accepted)
    np.testing.assert_allclose(matrix(after), factor * matrix(state))
    assert jnp.all(jnp.isfinite(after.gradient.whole))
