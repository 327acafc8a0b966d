import jax
import numpy as np
import pytest

from jaxtr._linalg import band
from jaxtr._linalg.refinement import refined, refined_on_host

pytestmark = pytest.mark.usefixtures("standard_promotion")


@jax.jit
def factorised(columns, spare, target):
    factor = band.factorise(columns, spare)
    return factor.pivots, factor.solve(target)


@pytest.mark.parametrize("width", [1, 4])
@pytest.mark.parametrize("seed", range(3))
def test_an_indefinite_band_gives_its_inertia_and_its_solve(width, seed):
    random = np.random.default_rng(seed)
    diagonals = [random.normal(size=9 - distance) for distance in range(width + 1)]
    lower = sum(np.diag(own, -distance) for distance, own in enumerate(diagonals))
    matrix, target = lower + np.tril(lower, -1).T, random.normal(size=9)
    columns = np.array([np.pad(own, (0, 9 - len(own))) for own in diagonals]).T

    pivots, solution = factorised(columns, np.zeros(9), target)

    assert np.sum(pivots > 0) == np.sum(np.linalg.eigvalsh(matrix) > 0)
    np.testing.assert_allclose(solution, np.linalg.solve(matrix, target), rtol=1e-8)


def test_only_a_pivot_that_vanishes_is_replaced():
    pivots, _ = factorised(np.array([[1.0, 2], [4, 0], [3, 0]]), np.full(3, -0.5), np.ones(3))
    np.testing.assert_array_equal(pivots, [1, -0.5, 3])


@pytest.mark.parametrize(
    "refine", [refined, lambda *inputs: refined_on_host(*inputs)[0]], ids=["device", "host"]
)
def test_refinement_mends_a_few_directions_in_which_the_factor_is_far_off(refine):
    diagonal = np.append(np.ones(7), [1e-3, 2e-4])

    solution = refine(lambda v: v / (diagonal + 0.01), lambda v: diagonal * v, np.ones(9))

    np.testing.assert_allclose(solution, 1 / diagonal, rtol=1e-9)
