"""Derivatives of solutions and multipliers under `eq` and `ineq`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxtr


@pytest.mark.slow
def test_an_equality_listed_three_times():
    def solve(b):
        result = jaxtr.minimize(
            lambda x: jnp.sum(x**2), jnp.zeros(2), eq=lambda x: jnp.full(3, x.sum() - b)
        )
        return jnp.array([*result.x, result.fun, result.multipliers.eq.sum()])

    assert_allclose(jax.jacrev(solve)(1.0), [0.5, 0.5, 1, 1], rtol=1e-8)


def test_members_differ_in_active_sets_and_feasibility():
    def solve(inputs):
        a, square, lower = inputs
        result = jaxtr.minimize(
            lambda x: 1e-9 * (x - a) ** 2, 0.5, bounds=(lower, None), ineq=lambda x: square - x**2
        )
        multipliers = result.multipliers
        return jnp.stack([result.x, 1e9 * multipliers.ineq, 1e9 * multipliers.lower])

    inputs = jnp.array([[1.0, 4, 0], [3, 4, 0], [-1, 4, 0], [1, -1, 0]])
    expected = [
        [[1, 0, 0], [0, 0, 0], [0, 0, 0]],
        [[0, 1 / 4, 0], [1 / 2, -3 / 16, 0], [0, 0, 0]],
        [[0, 0, 1], [0, 0, 0], [-2, 0, 2]],
        np.full((3, 3), np.nan),
    ]
    assert_allclose(jax.vmap(jax.jacfwd(solve))(inputs), expected, atol=1e-7)


def test_second_derivatives_on_a_circle():
    def solve(square):
        result = jaxtr.minimize(jnp.sum, jnp.array([-1.0, 0]), eq=lambda x: x @ x - square)
        return result.x[0], result.fun

    assert_allclose(jax.jit(jax.hessian(solve))(2.0), [1 / 16, 1 / 8], rtol=1e-7)
