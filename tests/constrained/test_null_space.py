import jax
import numpy as np
import pytest

from jaxtr._constrained.kkt.null_space import decompose

pytestmark = pytest.mark.usefixtures("standard_promotion")

decompose = jax.jit(decompose)


@pytest.mark.parametrize("shape", [(3, 6), (6, 3)])
@pytest.mark.parametrize("rank", [0, 1, 2, 3])
def test_any_shape_and_rank_gives_the_pseudo_inverse(shape, rank):
    generator = np.random.default_rng(rank)
    matrix = generator.normal(size=(shape[0], rank)) @ generator.normal(size=(rank, shape[1]))
    expected = np.linalg.pinv(matrix, rtol=1e-12)

    jacobian = decompose(matrix)

    np.testing.assert_allclose(jacobian.inverse, expected, atol=1e-11)
    np.testing.assert_allclose(jacobian.basis.T @ jacobian.basis, expected @ matrix, atol=1e-12)


def test_a_tiny_row_is_not_taken_for_a_dependent_one():
    rows = np.random.default_rng(0).normal(size=(3, 6))
    sizes = np.array([1e10, 1.0, 1e-10])

    inverse = decompose(sizes[:, None] * rows).inverse

    np.testing.assert_allclose(inverse * sizes, np.linalg.pinv(rows), atol=1e-10)


def test_nearly_dependent_rows_give_an_orthonormal_basis():
    generator = np.random.default_rng(1)
    basis = decompose(generator.normal(size=6) + 1e-11 * generator.normal(size=(3, 6))).basis

    np.testing.assert_allclose(basis @ basis.T, np.eye(3), atol=1e-14)
