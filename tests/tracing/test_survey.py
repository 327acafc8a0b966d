"""What the survey tells of a program's kinks and noise."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxtr._tracing import bodies, survey

MATRIX = np.ones((3, 3))


def traced(function):
    return bodies.bare(jax.make_jaxpr(function)(jnp.ones(3)))


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda x: MATRIX @ jax.nn.relu(x), True),
        (lambda x: jnp.convolve(2 * jnp.maximum(x, 0), MATRIX[0]), True),
        (jax.jit(lambda x: jnp.einsum("ij,j", MATRIX, jax.nn.relu(x))), True),
        (lambda x: MATRIX @ jax.nn.relu(x) ** 2, False),
        (lambda x: (hinge := jnp.maximum(MATRIX @ x, 0)) @ hinge + x @ x, False),
        (lambda x: MATRIX @ jax.nn.softplus(x), False),
    ],
)
def test_a_relu_layer_is_told_from_a_squared_hinge(function, expected):
    assert survey.has_rectified_layer(traced(function)) == expected


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda x: jax.lax.while_loop(lambda x: x[0] > 0, jnp.sin, x), True),
        (lambda x: x.astype(jnp.float32), True),
        (jnp.round, True),
        (lambda x: jax.nn.log_softmax(jax.nn.gelu(MATRIX @ x)), False),
    ],
)
def test_only_more_than_plain_arithmetic_may_be_noisy(function, expected):
    assert survey.may_be_noisy(traced(function)) == expected


@pytest.mark.parametrize(
    ("function", "fragile"),
    [
        (lambda x: (np.arange(3.0) / x[0]) ** x[1], True),
        (lambda x: jnp.sqrt(x[0] * np.arange(3.0)), True),
        (lambda x: 1 / (1 + jnp.exp(x[0] * np.arange(3.0))), True),
        (lambda x: jnp.where(x > 0, jnp.log(x), 0), True),
        (lambda x: jnp.sqrt(1 + x**2) * jnp.sqrt(jnp.arange(2.0)), False),
        (lambda x: jnp.exp(-((np.arange(3.0) / x[0]) ** 2)) / x[1], False),
        (lambda x: jnp.sum(jnp.log(x)) + x[0] ** 2.5, False),
    ],
    ids=range(7),
)
def test_where_a_derivative_may_be_nan_beside_a_finite_value(function, fragile):
    assert (
        survey.has_fragile_derivative(bodies.bare(jax.make_jaxpr(function)(np.ones(2)))) == fragile
    )
