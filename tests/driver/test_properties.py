"""What holds for any objective, scale, dtype and method, with NaN regions thrown in."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxtr
from jaxtr import Status

SIZE, MAX_STEPS = 3, 300
METHODS = {
    "auto-64": ("auto", np.float64),
    "newton-32": ("conic_newton", np.float32),
    "matrix-free-64": (jaxtr.methods.conic_newton(dense=False), np.float64),
    "lbfgs-32": ("conic_lbfgs", np.float32),
    "filter-64": ("conic_filter", np.float64),
    "linesearch-32": ("quadratic_linesearch", np.float32),
    "simple-32": ("simple_conic", np.float32),
    "memoryless-64": ("memoryless_filter", np.float64),
}
seeded = settings(max_examples=20, derandomize=True, deadline=None, database=None)
calls = []


def landscape(x, mixing, centre, ripple, scale, wall):
    z = mixing @ (x - centre)
    value = scale * jnp.sum(z**2 + 0.1 * z**4 + ripple * jnp.cos(3 * z))
    return jnp.where(x[0] > wall, jnp.nan, value)


def counted_landscape(x, *args):
    jax.debug.callback(lambda: calls.append(None))
    return landscape(x, *args)


def draw(seed, dtype):
    random = np.random.default_rng(seed)
    scale = 10 ** random.uniform(-8, 8)
    start, mixing, centre = (random.normal(size=shape) for shape in (SIZE, (SIZE, SIZE), SIZE))
    wall = start[0] + random.choice([-0.1, 0.1, 1, 100])
    values = (3 * start, mixing, centre, random.uniform(0, 1), scale, wall, 1e-3 * scale)
    start, *args, gtol = (np.asarray(value, dtype) for value in values)
    return start, tuple(args), gtol


@pytest.mark.parametrize(("method", "dtype"), METHODS.values(), ids=METHODS)
@seeded
@given(seed=st.integers(0, 2**31))
def test_a_result_is_true(method, dtype, seed):
    start, args, gtol = draw(seed, dtype)
    calls.clear()
    result = jaxtr.minimize(counted_landscape, start, args, method, gtol=gtol, max_steps=MAX_STEPS)
    jax.block_until_ready(result)
    jax.effects_barrier()
    assert result.nfev == len(calls)
    assert result.naccept <= result.nit <= MAX_STEPS
    evaluate = jax.jit(jax.value_and_grad(landscape))
    first = evaluate(start, *args)[0]
    assert (result.status == Status.NON_FINITE) == np.isnan(first)
    if np.isnan(first):
        np.testing.assert_array_equal(result.x, start)
        return
    value, grad = evaluate(result.x, *args)
    rounding = 100 * np.finfo(dtype).eps * (abs(value) + args[3])
    assert result.status in (Status.CONVERGED, Status.STALLED, Status.MAX_STEPS)
    assert abs(result.fun - value) <= rounding
    assert result.fun <= first + rounding
    assert result.success == (result.optimality <= gtol)
    assert not result.success or abs(grad).max() <= gtol * 1.01


@functools.cache
def batched(method):
    def solve(start, args, gtol):
        return jaxtr.minimize(landscape, start, args, method, gtol=1e-5 * gtol, lanes=3)

    return jax.jit(solve), jax.jit(jax.vmap(solve))


@pytest.mark.parametrize("method", ["conic_newton", "conic_lbfgs"])
@settings(seeded, max_examples=5)
@given(seeds=st.lists(st.integers(0, 2**31), min_size=7, max_size=7))
def test_a_batch_gives_the_solo_results(method, seeds):
    solo, batch = batched(method)
    members = [draw(seed, np.float64) for seed in seeds]
    results = batch(*jax.tree.map(lambda *leaves: np.stack(leaves), *members))
    for index, member in enumerate(members):
        expected = solo(*member)
        assert results.status[index] == expected.status
        np.testing.assert_allclose(results.x[index], expected.x, atol=1e-5)
