"""Sparse and matrix-free systems, and the derivative of a root by each linear solver."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxtr
from jaxtr._linalg.lu import eliminate
from jaxtr._records.algebra import Algebra

slow = pytest.mark.slow


def bratu(u, heat):
    padded = jnp.pad(u, 1)
    return padded[2:] - 2 * u + padded[:-2] + heat * jnp.exp(u) / (len(u) + 1) ** 2


def drift(u, a):
    """Its Jacobian is not symmetric, and has a gather, a long sum and a full row."""
    ahead = u[(np.arange(len(u)) + 7) % len(u)]
    local = 3 * u - jnp.roll(u, 1) + 0.5 * jnp.sin(ahead) - a + jnp.mean(u**2) / 10
    return jnp.append(u.mean() - a / 4, local[1:] + np.linspace(0, 1, len(u) - 1, dtype=u.dtype))


@pytest.mark.parametrize("order", [1, 2, 5, 12])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_elimination_pivots_whatever_the_units_of_the_rows(order, dtype, standard_promotion):
    random = np.random.default_rng(order)
    plain = np.roll(np.eye(order), 1, axis=0) + 1e-9 * random.normal(size=(order, order))
    units, x = 10 ** random.uniform(-10, 10, order), random.normal(size=order)
    matrix = units[:, None] * plain
    solve = jax.jit(lambda a, b, c: (eliminate(a).solve(b), eliminate(a).solve(c, True)))
    found = solve(*(each.astype(dtype) for each in (matrix, matrix @ x, x @ plain)))
    np.testing.assert_allclose([found[0], found[1] * units], [x, x], atol=50 * np.finfo(dtype).eps)


@slow
def test_a_long_chain_does_not_square_its_condition():
    size, heat = 50_000, 2.0
    result = jaxtr.root(bratu, jnp.zeros(size), (heat,))
    theta = scipy.optimize.brentq(lambda t: t - np.sqrt(2 * heat) * np.cosh(t / 4), 0, 4)
    t = np.arange(1, size + 1) / (size + 1)
    exact = -2 * np.log(np.cosh((t - 0.5) * theta / 2) / np.cosh(theta / 4))
    assert result.success and result._algebra == Algebra.SPARSE
    np.testing.assert_allclose(result.x, exact, atol=1e-7)


@slow
def test_beyond_the_fold_there_is_no_root():
    assert jaxtr.root(bratu, jnp.zeros(300), (4.0,)).status == jaxtr.Status.INFEASIBLE


@slow
def test_a_preconditioner_keeps_a_stiff_system_matrix_free():
    size = 600
    inverse = np.linalg.inv(np.eye(size, k=1) + np.eye(size, k=-1) - 2 * np.eye(size))
    plain = jaxtr.root(bratu, jnp.zeros(size), (2.0,), sparsity=False)
    helped = jaxtr.root(bratu, jnp.zeros(size), (2.0,), preconditioner=lambda v, *_: inverse @ v)
    assert plain.success and plain._algebra == Algebra.DENSE
    assert helped.success and helped._algebra == Algebra.MATRIX_FREE
    np.testing.assert_allclose(helped.x, plain.x, atol=1e-9)


@pytest.mark.parametrize(
    ("size", "sparsity", "algebra", "dtype"),
    [
        (3, "auto", None, np.float32),
        pytest.param(20, "auto", None, np.float64, marks=slow),
        pytest.param(300, True, Algebra.SPARSE, np.float64, marks=slow),
        pytest.param(300, False, Algebra.MATRIX_FREE, np.float64, marks=slow),
        pytest.param(300, False, Algebra.MATRIX_FREE, np.float32, marks=slow),
    ],
)
def test_derivatives_are_those_of_the_implicit_function(size, sparsity, algebra, dtype):
    def solve(a):
        result = jaxtr.root(drift, jnp.zeros(size, dtype), (a,), sparsity=sparsity)
        return result.x, result

    @jax.jit
    def both_modes(a, weights):
        _, linear, result = jax.linearize(solve, a, has_aux=True)
        return result, linear(jnp.ones_like(a)), jax.linear_transpose(linear, a)(weights)[0]

    a, weights = dtype(1.5), np.cos(np.arange(size)).astype(dtype)
    result, forward, reverse = both_modes(a, weights)
    in_x, in_a = jax.jacobian(drift, (0, 1))(np.float64(result.x), 1.5)
    expected, tolerance = -np.linalg.solve(in_x, in_a), np.finfo(dtype).eps ** 0.5
    assert result.success and result._algebra == algebra
    np.testing.assert_allclose(forward, expected, atol=tolerance * np.abs(expected).max())
    np.testing.assert_allclose(reverse, weights @ expected, atol=tolerance * np.abs(expected).sum())


@slow
def test_higher_derivatives_and_a_member_with_no_root():
    def solve(a):
        return jaxtr.root(lambda x: x**4 - a, 1.0).x

    np.testing.assert_allclose(jax.grad(jax.grad(solve))(16.0), -3 / 16 * 16**-1.75)
    slopes = jax.vmap(jax.grad(solve))(jnp.array([16.0, -1.0]))
    np.testing.assert_allclose(slopes, [1 / 32, np.nan])
