"""BFGS, memoryless BFGS and the scalar curvature against their formulas."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxtr.parts.curvature import BFGS, MemorylessBFGS, Scalar, Secant
from jaxtr.parts.curvature._limited_memory import LongMemoryBFGS
from jaxtr.parts.horizon import Horizon, SecantHorizon
from tests.parts.builders import conic_model, point, problem_at, trial

pytestmark = pytest.mark.usefixtures("standard_promotion")

OLD, NEW = point([0, 0, 0], 5, [-2, -1, 2]), point([1, 2, -1], 1, [1, -0.5, 1])
STEP, CHANGE = np.array(NEW.x), np.array(NEW.grad - OLD.grad)
EYE = np.eye(3)


def learnt(curvature, *news, old=OLD, horizon=Horizon()):  # noqa: B008
    """The quadratic after steps from `old` to each of `news`, and its matrix."""
    state = curvature.init(problem_at(old), old)
    for new in news:
        state = curvature.update(state, horizon.update((), trial(old, new))[1], trial(old, new))
    quadratic, _ = curvature.quadratic(state, problem_at(old), old)
    return quadratic, jax.vmap(quadratic.product)(jnp.eye(old.x.size))


def bfgs(matrix, step, change):
    image = matrix @ step
    gained = np.outer(change, change) / (step @ change)
    return matrix - np.outer(image, image) / (step @ image) + gained


def test_bfgs_updates_the_first_value_times_the_identity():
    np.testing.assert_allclose(learnt(BFGS(), NEW)[1], bfgs(5 * EYE, STEP, CHANGE), rtol=1e-12)


@pytest.mark.parametrize(("value", "size"), [(-7, 7), (0, 3), (1e30, 3 * 2**26)])
def test_bfgs_starts_positive_and_with_a_step_that_registers(value, size):
    np.testing.assert_allclose(learnt(BFGS(), old=point(OLD.x, value, OLD.grad))[1], size * EYE)


def test_bfgs_skips_one_flat_step_and_flattens_on_the_next():
    flat = point(STEP, -1, OLD.grad)
    np.testing.assert_allclose(learnt(BFGS(max_skips=1), flat)[1], 5 * EYE, atol=1e-14)
    np.testing.assert_allclose(learnt(BFGS(max_skips=1), flat, flat)[1] @ STEP, 2.5 * STEP)


def test_memoryless_is_one_bfgs_update_with_its_inverse_and_norm():
    quadratic, matrix = learnt(MemorylessBFGS(), point([1, 0, 0], 4, [3, 3, 3]), NEW)
    expected = bfgs(STEP @ CHANGE / (STEP @ STEP) * EYE, STEP, CHANGE)
    np.testing.assert_allclose(matrix, expected, rtol=1e-12)
    np.testing.assert_allclose(jax.vmap(quadratic.solve)(EYE), np.linalg.inv(expected), rtol=1e-12)
    assert quadratic.norm == pytest.approx(np.linalg.norm(expected, 2))


@pytest.mark.parametrize(("length", "curvature"), [(0.1, 3), (6, 3 / 12)])
def test_memoryless_shifts_a_concave_pair(length, curvature):
    _, matrix = learnt(MemorylessBFGS(), point([length, 0, 0], 4, [-3, 0, 2]))
    np.testing.assert_allclose(matrix[0], [curvature, 1 / length, 0])
    assert np.linalg.eigvalsh(matrix)[0] > 0


@pytest.mark.parametrize("role", [MemorylessBFGS, Scalar])
@pytest.mark.parametrize(("curvature", "size"), [(1e4, 2), (1e-4, 0.01)])
def test_a_size_out_of_range_is_reset(role, curvature, size):
    new = point([1, 0, 0], 3 + curvature / 2, [curvature - 2, -1, 2])
    np.testing.assert_allclose(learnt(role(initial=2.0, limit=100.0), new)[1], size * EYE)


def test_scalar_is_exact_on_a_parabola():
    old, new = point([2], 4, [4]), point([1], 1, [2])
    assert learnt(Scalar(), new, old=old, horizon=SecantHorizon())[1] == 2


def test_scalar_conic_matches_the_last_value():
    _, matrix = learnt(Scalar(), NEW, horizon=SecantHorizon())
    horizon, secant = SecantHorizon().update((), trial(OLD, NEW))
    assert secant.beta != 1
    assert NEW.value + conic_model(-STEP, NEW.grad, matrix, horizon) == pytest.approx(OLD.value)


def test_scalar_stays_positive_on_a_concave_step():
    _, matrix = learnt(Scalar(fallback=0.01), point([2], -4, [-4]), old=point([1], -1, [-2]))
    assert matrix == pytest.approx(0.04)


def test_a_long_memory_starts_from_twice_the_diagonal_of_a_bfgs_update():
    part, diagonal = LongMemoryBFGS(2), np.array([1.0, 5.0, 0.3])
    state = part.init(problem_at(OLD), OLD)._replace(gain=jnp.array(diagonal))
    state = part.learn(state, Secant(NEW.x, NEW.grad - OLD.grad), trial(OLD, NEW))
    fitted = diagonal * (STEP @ CHANGE) / (CHANGE @ (diagonal * CHANGE))
    np.testing.assert_allclose(state.gain, 2 / np.diag(bfgs(np.diag(1 / fitted), STEP, CHANGE)))
    quadratic, _ = part.quadratic(state, problem_at(OLD), NEW)
    np.testing.assert_allclose(quadratic.solve(jnp.array(CHANGE)), STEP)
