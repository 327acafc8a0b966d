import math

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxtr
from jaxtr._xla.reductions import largest, total


@pytest.mark.parametrize("size", [0, 4095, 4096, 4099, 40_001])
def test_sums_and_maxima_of_any_length(size):
    vector = np.random.default_rng(size).normal(size=size)
    assert_allclose(jax.jit(total)(vector), math.fsum(vector), atol=1e-12)
    assert jax.jit(largest)(vector) == max(vector, default=0)
    assert jax.jit(largest)(-np.abs(vector)) == 0
    assert np.all(jax.jit(jax.grad(total))(vector) == 1)


@pytest.mark.parametrize("reduce", [total, largest])
def test_a_nan_anywhere_shows(reduce):
    vectors = np.ones((3, 5001))
    vectors[[0, 1, 2], [0, 2500, -1]] = np.nan
    assert np.all(np.isnan(jax.jit(jax.vmap(reduce))(vectors)))


@pytest.mark.parametrize("method", ["conic_lbfgs", "gauss_newton"])
def test_a_long_solve_hands_no_reduction_to_the_library(method):
    solve = jax.jit(lambda x: jaxtr.least_squares(lambda x: x**3 - 1, x, method=method).x)
    assert "__ynn_fusion" not in solve.lower(np.zeros(20_000)).compile().as_text()


def test_the_length_may_be_symbolic():
    shape = jax.ShapeDtypeStruct(jax.export.symbolic_shape("n"), np.float64)
    assert jax.export.export(jax.jit(total))(shape).call(np.arange(5.0)) == 10
