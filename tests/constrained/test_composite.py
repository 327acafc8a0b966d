import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import null_space

from jaxtr._constrained.composite import composite_step
from jaxtr._constrained.kkt.interface import BarrierHessian, Jacobian
from jaxtr._constrained.kkt.null_space import NullSpace
from jaxtr._linalg.matrices import Full
from jaxtr._subproblems.quadratic import Operator

pytestmark = pytest.mark.usefixtures("standard_promotion")


@jax.jit
def step(grad, hessian, matrix, residual, radius):
    kkt, ones = NullSpace(), jnp.ones(5)
    jacobian = kkt.prepared(Jacobian(Full(matrix), jnp.ones(2), ones))
    curvature = BarrierHessian(Full(hessian), ones, 0 * ones, ones)
    system, quadratic = kkt.system(jacobian, curvature, 0.0), Operator(grad, curvature.times)
    return composite_step(kkt, system, quadratic, jacobian, residual, radius)


def draw(seed):
    generator = np.random.default_rng(seed)
    grad, root, matrix, residual = (generator.normal(size=s) for s in (5, (5, 5), (2, 5), 2))
    return grad, root @ root.T, matrix, residual


@pytest.mark.parametrize("seed", range(3))
def test_a_wide_region_gives_the_newton_step_though_the_hessian_is_indefinite(seed):
    grad, hessian, matrix, residual = draw(seed)
    hessian -= 100 * matrix.T @ matrix
    system = np.block([[hessian, matrix.T], [matrix, np.zeros((2, 2))]])

    found = step(grad, hessian, matrix, residual, 1e6)

    expected = np.linalg.solve(system, -np.concatenate([grad, residual]))[:5]
    np.testing.assert_allclose(found.vector, expected, rtol=1e-8)
    assert not found.on_boundary and not found.concave


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("share", [0.1, 0.95])
def test_a_narrow_region_gives_cauchy_decrease_of_the_residual(seed, share):
    grad, hessian, matrix, residual = draw(seed)
    inverse = np.linalg.pinv(matrix)
    radius = share * np.linalg.norm(inverse @ residual)

    found = step(grad, hessian, matrix, residual, radius)

    descent = matrix.T @ residual / np.linalg.norm(matrix.T @ residual)
    along = residual - np.linspace(0, radius, 1000)[:, None] * (matrix @ descent)
    reached = np.linalg.norm(residual + matrix @ found.vector)
    assert reached <= np.linalg.norm(along, axis=1).min() + 1e-12
    np.testing.assert_allclose(np.linalg.norm(inverse @ matrix @ found.vector), radius)
    assert found.on_boundary


def test_a_stationary_point_is_left_along_negative_curvature_in_the_null_space():
    _, _, matrix, _ = draw(0)
    downhill = null_space(matrix)[:, 0]
    hessian = np.eye(5) - 3 * np.outer(downhill, downhill)

    found = step(np.zeros(5), hessian, matrix, np.zeros(2), 1.0)

    assert abs(found.vector @ downhill) > 0.99
    assert found.concave
