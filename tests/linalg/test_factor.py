import jax
import numpy as np
import pytest

from jaxtr._linalg.factor import factorise, from_root, triangularise

pytestmark = pytest.mark.usefixtures("standard_promotion")

# Unrolled, rolled and LAPACK.
ORDERS = [1, 3, 9, 20]


@pytest.mark.parametrize("order", ORDERS)
def test_a_factor_solves_and_notices_indefiniteness(order):
    random = np.random.default_rng(order)
    root, vector = random.normal(size=(order + 2, order)), random.normal(size=order)
    matrix = root.T @ root

    @jax.jit
    def use(matrix):
        factor = factorise(matrix)
        return factor.positive, factor.solve(vector), factor.inverse_form(vector)

    positive, solution, form = use(matrix)
    assert positive
    np.testing.assert_allclose(solution, np.linalg.solve(matrix, vector), rtol=1e-9)
    np.testing.assert_allclose(form, vector @ np.linalg.solve(matrix, vector), rtol=1e-9)
    assert not use(matrix - 1.01 * np.linalg.eigvalsh(matrix)[0] * np.eye(order))[0]


@pytest.mark.parametrize("order", ORDERS[1:])
def test_least_squares_by_qr_does_not_square_the_condition_number(order):
    random = np.random.default_rng(order)
    left, _, right = np.linalg.svd(random.normal(size=(40, order)), full_matrices=False)
    matrix = left * np.logspace(0, -10, order) @ right
    truth = random.normal(size=order)
    solve = jax.jit(lambda matrix, target: from_root(*triangularise(matrix.T, target))[1])
    np.testing.assert_allclose(solve(matrix, matrix @ truth), truth, atol=1e-4)
