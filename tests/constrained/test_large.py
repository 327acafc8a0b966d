"""Problems too large for the null-space method, against values found in other ways."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, sparse
from scipy.sparse.linalg import spsolve

import jaxtr
from benchmarks import structured


@pytest.mark.slow
def test_a_swing_up_with_every_constraint_twice_and_its_derivative():
    fun, x0, bounds, eq, _ = structured.swing_up(25)

    def solve(goal):
        twice = lambda x: [eq(x, goal), 2 * eq(x, goal)]  # noqa: E731
        return jaxtr.minimize(fun, x0, bounds=bounds, eq=twice, gtol=1e-9)

    goal, direction = structured.UPRIGHT, np.array([1.0, 0.2, 0, 0])
    moved = jax.jit(lambda goal: jax.jvp(solve, (goal,), (direction,)))
    result, change = moved(goal)
    ahead, behind = (moved(goal + step * direction)[0].x for step in (1e-5, -1e-5))

    assert result.success and "sparse factorisation" in str(result)
    np.testing.assert_allclose(result.fun, 60.558401, rtol=1e-7)
    assert np.any(np.abs(result.x) == bounds[1])
    np.testing.assert_allclose(change.x, (ahead - behind) / 2e-5, atol=1e-3)


@pytest.mark.slow
def test_a_long_chain_with_a_full_row_and_a_term_of_low_rank():
    size = 6000
    data = np.random.default_rng(0).normal(size=size)

    def solve(total):
        return jaxtr.minimize(
            lambda x: jnp.sum((x - data) ** 2) / 2 + jnp.sum(x[::2]) ** 2 / 2,
            np.zeros(size),
            eq=lambda x: (x[::3] - 2 * x[1::3], data @ x - total),
        )

    result, change = jax.jvp(solve, (5.0,), (1.0,))

    # The sum is one more variable, with one more constraint.
    unit, evens = sparse.eye_array(size + 1, format="csr"), np.append(np.arange(size) % 2 == 0, -1)
    rows = sparse.vstack([unit[:size:3] - 2 * unit[1:size:3], [np.append(data, 0)], [evens]])
    system = sparse.block_array([[unit, rows.T], [rows, None]], format="csc")
    pull, moved = np.zeros((2, system.shape[0]))
    pull[:size], moved[-2] = data, 1
    assert result.success and result.nit <= 3
    np.testing.assert_allclose(result.x, spsolve(system, pull + 5 * moved)[:size], atol=1e-8)
    np.testing.assert_allclose(change.x, spsolve(system, moved)[:size], atol=1e-10)


@pytest.mark.slow
def test_a_chain_whose_jacobian_is_nearly_singular():
    """Its second differences are given, so its Jacobian's condition is 10⁷."""
    t = np.linspace(0, 1, 8000)
    cubic = t**3 - t

    result = jaxtr.minimize(
        lambda x: jnp.sum((x - 1) ** 2), 0 * t, eq=lambda x: jnp.diff(x - cubic, 2), gtol=1e-6
    )

    line = np.polyval(np.polyfit(t, 1 - cubic, 1), t)
    assert result.success and result.nit < 10
    np.testing.assert_allclose(result.x, cubic + line, atol=1e-5)


@pytest.mark.slow
def test_a_few_variables_with_many_inequalities_and_the_derivative():
    fun, x0, _, _, ineq = structured.minimax_fit(1000, seed=0)
    rows, offsets = jax.jacfwd(ineq)(x0), ineq(x0)
    direction = np.random.default_rng(0).normal(size=1000)
    expected = optimize.linprog(np.eye(11)[-1], -rows, offsets, bounds=(None, None))

    def solve(amount):
        return jaxtr.minimize(fun, x0, ineq=lambda x: ineq(x) + amount * direction)

    result, change = jax.jvp(solve, (0.0,), (1.0,))

    assert result.success
    np.testing.assert_allclose(result.x, expected.x, atol=1e-8)
    np.testing.assert_allclose(result.multipliers.ineq, -expected.ineqlin.marginals, atol=1e-7)
    np.testing.assert_allclose(change.x[-1], expected.ineqlin.marginals @ direction, rtol=1e-6)


@pytest.mark.slow
def test_a_dense_factor_in_float32_resolves_the_weak_directions_of_a_jacobian():
    data = np.sin(6.3 * np.linspace(0, 1, 100, dtype=np.float32))

    result = jaxtr.minimize(
        lambda x: jnp.sum((x - data) ** 2), 0 * data, ineq=lambda x: jnp.diff(x, 2), sparsity=False
    )

    # A convex sequence is a line plus ramps with positive weights.
    ramps = np.maximum(np.subtract.outer(np.arange(100.0), np.arange(99)), 0)
    basis = np.column_stack([np.ones(100), -np.ones(100), -ramps[:, 0], ramps])
    assert result.success
    np.testing.assert_allclose(result.fun, optimize.nnls(basis, data)[1] ** 2, rtol=1e-3)


def test_a_problem_that_would_not_fit_in_memory_is_refused_before_it_compiles(compilations):
    with pytest.raises(ValueError, match=r"20,000 variables.*GiB of memory.*limit is 0.5 GiB"):
        jaxtr.minimize(jnp.sum, np.ones(20_000), ineq=lambda x: x, sparsity=False)
    assert not any("solve" in name for name in compilations)
