"""Patterns, against the dense derivatives that JAX computes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from tests.sparsity.programs import EXACT, FULLER, OPERATIONS, SIZE, pattern, program

POINTS = np.random.default_rng(0).uniform(0.5, 1.5, (4, SIZE))


def nonzeros(function):
    jacobians = np.asarray(jax.jit(jax.vmap(jax.jacfwd(function)))(POINTS))
    return np.any(np.abs(jacobians) > 1e-13, axis=0).reshape(-1, SIZE)


@pytest.mark.parametrize("name", EXACT)
def test_an_operation_has_the_pattern_of_its_jacobian(name):
    function = program([name], 0)
    np.testing.assert_array_equal(pattern(function), nonzeros(function))


@pytest.mark.parametrize("name", FULLER)
def test_a_pattern_may_be_too_full_but_is_still_sparse(name):
    function = program([name], 0)
    found = pattern(function)
    assert np.all(found >= nonzeros(function))
    assert found.mean() <= 0.25


@pytest.mark.parametrize("seed", range(16))
def test_no_random_program_has_too_thin_a_pattern(seed):
    names = np.random.default_rng(seed).permutation(list(OPERATIONS))[:3]
    function = program(names, seed)
    gradient = jax.grad(lambda x: jnp.sum(jnp.sin(function(x))))
    for derivative in (function, gradient):
        assert np.all(pattern(derivative) >= nonzeros(derivative)), names


def test_an_operation_with_no_rule_mixes_only_what_it_is_given():
    def function(x):
        looped = lax.while_loop(lambda v: v[0] < 9, lambda v: 2 * v[::-1], x[:3])
        return jnp.concatenate([looped, x[3:]])

    expected = np.eye(SIZE, dtype=bool)
    expected[:3, :3] = True
    np.testing.assert_array_equal(pattern(function), expected)


def test_the_hessian_of_a_loop_over_entries_is_banded():
    def chain(x):
        return lax.fori_loop(1, 300, lambda i, total: total + (x[i] - x[i - 1] ** 2) ** 2, 0.0)

    rows, columns = np.indices((300, 300))
    np.testing.assert_array_equal(pattern(jax.grad(chain), 300), abs(rows - columns) <= 1)


def test_looking_calls_nothing_of_the_callers():
    calls = []

    def index():
        calls.append(1)
        return np.int32(2)

    def function(x):
        return x[jax.pure_callback(index, jax.ShapeDtypeStruct((), jnp.int32))][None]

    assert pattern(function).all()
    assert calls == []


@pytest.mark.parametrize(("offset", "is_sparse"), [(0.0, False), (0.03, True)])
def test_an_index_is_not_trusted_on_the_edge_of_its_bin(offset, is_sparse):
    times = np.arange(SIZE) / 10 + offset

    def binned(x):
        return x[jnp.floor(jnp.asarray(times) / 0.1).astype(int)]

    found = pattern(binned)
    assert np.all(found >= nonzeros(binned))
    assert (found.sum() == SIZE) == is_sparse
