"""Random programs: one form, given another's values, computes what that other does."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

from jaxtr._tracing import substitution
from jaxtr._tracing.forms import form_of

SIZE = 3


def program(shape, numbers, depth=3):
    """A function of a vector. One generator draws its operations, and the other its numbers."""
    a, row = numbers.uniform(0.5, 1), int(numbers.integers(4))
    table = numbers.normal(size=(4, SIZE))
    if depth == 0:
        leaves = [
            lambda x: jnp.sin(a * x),
            lambda x: jnp.asarray(table)[row] + x,
            lambda x: jnp.where(x > a, x, table[0]),
            lambda x: jax.nn.softplus(table.T @ (table @ x) / 9),
            lambda x: jnp.tile(x, 2)[row : row + SIZE],
        ]
        return leaves[shape.integers(len(leaves))]
    f, g = (program(shape, numbers, depth - 1) for _ in range(2))
    branches = [
        lambda x: f(g(x)) - a,
        lambda x: jax.jit(f)(x) * g(x),
        lambda x: jax.checkpoint(f)(x) + a,
        lambda x: lax.cond(x[0] > a - 0.75, f, g, x),
        lambda x: lax.scan(lambda c, t: (f(c) + a * t, g(c)), x, table, reverse=True)[1][0],
        lambda x: lax.while_loop(lambda c: c[0] < 3 * a, lambda c: (c[0] + 1, f(c[1])), (0.0, x))[
            1
        ],
    ]
    return branches[shape.integers(len(branches))]


@pytest.mark.parametrize("seed", range(12))
def test_a_form_takes_the_values_of_another(seed):
    x = np.random.default_rng(seed).normal(size=SIZE)
    ours, theirs = (program(*map(np.random.default_rng, (seed, [seed, k]))) for k in (1, 2))
    closed, other = jax.make_jaxpr(ours)(x), form_of(jax.make_jaxpr(theirs)(x))
    assert form_of(closed).key == other.key and form_of(closed).sealed != other.sealed
    (found,) = jax.jit(lambda values: substitution.evaluate(closed, values, x))(other.values)
    assert_allclose(found, jax.jit(theirs)(x), rtol=1e-12)


def test_programs_that_differ_in_a_setting_have_other_forms():
    functions = [
        lambda x: x**2,
        lambda x: x**3,
        lambda x: x - x.T,
        lambda x: x.T - x,
        lambda x: jnp.cumsum(x, 0),
        lambda x: jnp.cumsum(x, 1),
        lambda x: x @ x,
        lambda x: jnp.matmul(x, x, precision="high"),
        lambda x: x[::2],
        lambda x: x[:2],
    ]
    keys = {form_of(jax.make_jaxpr(function)(np.eye(3))).key for function in functions}
    assert len(keys) == len(functions)
