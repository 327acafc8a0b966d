"""The subproblem solvers against an eigendecomposition, and against Cauchy decrease."""

import itertools

import jax
import numpy as np
import pytest
from scipy.optimize import minimize_scalar

from jaxtr._subproblems.box import Box, solve_in_box
from jaxtr._subproblems.definite import definite_solve
from jaxtr._subproblems.near_exact import near_exact
from jaxtr._subproblems.quadratic import Dense, SquareRoot
from jaxtr._subproblems.truncated_cg import truncated_cg

pytestmark = pytest.mark.usefixtures("standard_promotion")


def cases(order, count=60):
    """Definite, indefinite, singular, hard and stationary quadratics, at many scales."""
    random = np.random.default_rng(order)
    for case in range(count):
        basis = np.linalg.qr(random.normal(size=(order, order)))[0]
        values = np.sort(random.normal(size=order) * 10 ** random.uniform(-2, 2, order))
        grad = random.normal(size=order)
        kind = case % 5
        if kind in (0, 2):
            values = np.sort(abs(values))
        if kind == 2:
            values[0] = 0
        if kind >= 3:
            values[0], grad[0] = -abs(values).max(), 0
        if kind == 4:
            grad[:] = 0
        scale = 10 ** random.uniform(-12, 12)
        yield scale * basis @ grad, scale * (basis * values) @ basis.T, 10 ** random.uniform(-2, 2)


def greatest_decrease(grad, matrix, radius):
    """By strong duality, the least of `½ (gᵀ(B + λI)⁻¹g + λΔ²)` over the feasible shifts."""
    values, vectors = np.linalg.eigh(matrix)
    floor, size = max(-values[0], 0), abs(values).max() + np.linalg.norm(grad) / radius

    def dual(exponent):
        extra = size * np.exp(exponent)
        pull = np.sum((vectors.T @ grad) ** 2 / (values + floor + extra))
        return (pull + (floor + extra) * radius**2) / 2

    return minimize_scalar(dual, bounds=(-32, 1), method="bounded").fun


def check(solution, grad, matrix, radius):
    """Return the true decrease, having checked what the solution says of itself."""
    step = np.asarray(solution.vector)
    decrease = -grad @ step - step @ matrix @ step / 2
    assert np.linalg.norm(step) <= radius * (1 + 1e-9)
    np.testing.assert_allclose(solution.decrease, decrease, rtol=1e-5)
    return decrease


def cauchy_decrease(grad, matrix, radius):
    slope = np.linalg.norm(grad)
    return slope * min(radius, slope / max(np.linalg.norm(matrix, 2), 1e-300)) / 2


@pytest.mark.parametrize("order", [1, 2, 3, 8, 20])
def test_near_exact_reaches_the_greatest_decrease_hard_case_included(order):
    solve = jax.jit(lambda grad, matrix, radius: near_exact(Dense(grad, matrix), radius))
    for case in cases(order):
        assert check(solve(*case), *case) >= 0.985 * greatest_decrease(*case)


def test_near_exact_meets_the_optimality_conditions_when_asked_to():
    solve = jax.jit(lambda grad, matrix, radius: near_exact(Dense(grad, matrix), radius, 1e-12))
    for grad, matrix, radius in cases(5, 20):
        step, size = np.asarray(solve(grad, matrix, radius).vector), np.linalg.norm(matrix, 2)
        shift = -step @ (grad + matrix @ step) / (step @ step)
        residual = np.linalg.norm(grad + matrix @ step + shift * step)
        assert residual <= 1e-4 * (np.linalg.norm(grad) + size * radius)
        assert shift + min(np.linalg.eigvalsh(matrix)[0], 0) >= -1e-5 * size
        assert shift * (radius - np.linalg.norm(step)) <= 1e-5 * size * radius


def test_the_square_root_form_gives_the_same_steps():
    random = np.random.default_rng(0)
    solve = jax.jit(lambda root, target, radius: near_exact(SquareRoot(root, target), radius))
    for radius in np.logspace(-3, 3, 13):
        root, target = np.triu(random.normal(size=(3, 3))), random.normal(size=3)
        case = root.T @ target, root.T @ root, radius
        assert check(solve(root, target, radius), *case) >= 0.985 * greatest_decrease(*case)


def test_truncated_cg_gives_cauchy_decrease_and_escapes_saddles():
    @jax.jit
    def solve(grad, matrix, radius):
        return truncated_cg(Dense(grad, matrix), radius, 1e-8, 80, explore=~grad.any())

    for case in cases(8):
        decrease = check(solve(*case), *case)
        assert decrease >= cauchy_decrease(*case) * (1 - 1e-9)
        assert decrease > 0


def test_a_step_in_a_box_stays_there_and_beats_the_projected_gradient():
    random = np.random.default_rng(1)

    @jax.jit
    def solve(grad, matrix, radius, box):
        return solve_in_box(Dense(grad, matrix), box, radius, near_exact)

    for grad, matrix, radius in cases(4):
        box = Box(
            *(random.uniform(size=(2, 4)) * (random.uniform(size=(2, 4)) > 0.3) * [[-1], [1]])
        )
        solution = solve(grad, matrix, radius, box)
        assert np.all((box.lower <= solution.vector) & (solution.vector <= box.upper))
        length = min(1 / np.linalg.norm(matrix, 2), radius / max(np.linalg.norm(grad), 1e-100))
        short = np.clip(-length * grad, *box)
        assert check(solution, grad, matrix, radius) >= -0.002 * grad @ short


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_rounding_does_not_choose_the_axes_of_a_multiple_of_the_identity(dtype):
    grad, eps = np.array([0.3, -0.4], dtype), np.finfo(dtype).eps
    solve = jax.jit(lambda matrix: near_exact(Dense(grad, matrix), dtype(5)))
    for a, b in itertools.product([-eps, 0, eps], repeat=2):
        solution = solve(np.array([[1 + a, b], [b, 1]], dtype))
        np.testing.assert_array_equal(solution.factor.inverse_lower, np.eye(2))
        np.testing.assert_allclose(solution.vector, -grad, rtol=4 * eps)


def test_a_shift_is_found_for_a_matrix_near_underflow():
    matrix = np.float32(1e-36) * np.array([[1, 2], [2, 1]], np.float32)
    grad = np.array([1e-36, -1e-36], np.float32)
    solved = jax.jit(lambda g, b: definite_solve(Dense(g, b))(g))(grad, matrix)
    assert solved[0] > 0 > solved[1]
