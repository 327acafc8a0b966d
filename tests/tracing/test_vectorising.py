"""Unrolled Python loops: the same values and derivatives, from far fewer operations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtr
from jaxtr._tracing.closures import trace

TURNS = 40
TABLE = np.random.default_rng(0).uniform(0.5, 2, (TURNS, 3))
X = jnp.array([0.7, -0.4, 1.3])


def numbers(x):
    total = 0.0
    for t, y, _ in TABLE.tolist():
        total -= jnp.log(jnp.exp(-((y - x[0] * t) ** 2)) + jax.nn.softplus(x[1] + t) / x[2])
    return total


def indexed(x):
    table = jnp.asarray(TABLE)
    return sum((x[:2] @ table[i, 1:] - table[i][0] * x[2]) ** 2 for i in range(TURNS))


def unpacked(x):
    a, b, c = x
    return jnp.array([y - a * jnp.sin(b * t + c) / s for t, y, s in jnp.asarray(TABLE)])


def rows_of_numpy(x):
    return sum(jax.nn.relu(jnp.outer(row, x)).T @ jnp.tanh(row * x) for row in TABLE)


def alternating(x):
    pairs = ((jnp.cos(t * x[:2]), jnp.where(x[2] > y, x * t, y)) for t, y, _ in TABLE.tolist())
    return jnp.concatenate([piece for pair in pairs for piece in pair])


def a_list(x):
    return [
        jnp.arctan(x[i % 3] * t) * x[0] - jnp.cos(y * x[1]) for i, (t, y, _) in enumerate(TABLE)
    ]


def unwanted_slopes(x):
    """The root of zero has no slope, but only a comparison reads it."""
    roots = ((jnp.sqrt(t * x[2]), jnp.sqrt(0.0 * x[2])) for t in TABLE[:, 0].tolist())
    return sum(jnp.where(root > zero, root, 0) for root, zero in roots)


def with_keys(x):
    keys = jax.random.split(jax.random.key(0), TURNS)
    return sum(jnp.sin(t * x).sum() ** 2 for t in jax.random.normal(keys[3], (TURNS,)))


def both(function):
    traced, captured = trace(function, X, longest=0)
    return traced, lambda x: traced(captured, x)


@pytest.mark.parametrize(
    "function",
    [numbers, indexed, unpacked, rows_of_numpy, alternating, a_list, unwanted_slopes, with_keys],
)
def test_independent_turns_are_merged(function):
    traced, merged = both(function)
    assert traced.operations < trace(function, X)[0].operations / 3
    np.testing.assert_allclose(jax.jit(merged)(X), function(X), rtol=1e-12)
    slopes = jax.jit(jax.jacrev(merged))(X)
    np.testing.assert_allclose(slopes, jax.jacrev(function)(X), rtol=1e-10, equal_nan=False)


def test_a_recurrence_is_left_as_it_is():
    def recurrence(x):
        for t in TABLE[:, 0].tolist():
            x = jnp.sin(x * t) + x[::-1]
        return x

    assert both(recurrence)[0].operations == trace(recurrence, X)[0].operations


def test_each_custom_rule_is_kept():
    def with_slope(slope):
        identity = jax.custom_jvp(lambda x: x + 0)
        identity.defjvp(lambda x, dx: (x[0], slope * dx[0]))
        return identity

    def function(x):
        return numbers(x) + with_slope(2.0)(x[0]) + with_slope(5.0)(x[1])

    np.testing.assert_allclose(jax.grad(both(function)[1])(X), jax.grad(function)(X), rtol=1e-10)


@pytest.mark.parametrize("dtype", [jnp.float32, pytest.param(jnp.float64, marks=pytest.mark.slow)])
def test_a_solve_and_its_derivative(dtype):
    t, y = np.random.default_rng(1).normal(size=(2, 200))

    def loss(line, gain):
        return sum(
            (line[0] + line[1] * a - gain * b) ** 2
            for a, b in zip(t.tolist(), y.tolist(), strict=True)
        )

    def fit(gain):
        return jaxtr.minimize(loss, jnp.zeros(2, dtype), (gain,)).x

    exact = np.polyfit(t, y, 1)[::-1]
    found, slopes = jax.jvp(fit, (dtype(3),), (dtype(1),))
    np.testing.assert_allclose(found, 3 * exact, rtol=1e-4)
    np.testing.assert_allclose(slopes, exact, rtol=1e-4)


def test_a_broadcast_may_also_transpose():
    def function(x):
        matrices = (jnp.outer(jnp.sin(t * x), x) for t in TABLE[:, 0].tolist())
        return sum(jax.lax.broadcast_in_dim(matrix, (2, 3, 3), (2, 1)) for matrix in matrices)

    try:
        expected = function(X)
    except TypeError:
        pytest.skip("This version of JAX requires a broadcast's dimensions to be in order.")
    traced, merged = both(function)
    assert traced.operations < TURNS
    np.testing.assert_allclose(merged(X), expected, rtol=1e-12)
