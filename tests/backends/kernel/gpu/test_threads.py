"""What is printed for a GPU, with its indexing and layout, run on the CPU."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy import special

import jaxtr
from jaxtr._backends.kernel.gpu import launch
from jaxtr._backends.kernel.gpu.memory import WARP
from jaxtr.problems import rosenbrock
from tests.backends.kernel import test_primitives, test_random_programs
from tests.backends.kernel.both import in_kernel
from tests.backends.kernel.gpu import emulator
from tests.backends.kernel.test_functions import EDGES, arguments, assert_close
from tests.backends.kernel.test_solves import PATHS, TIMES, decay
from tests.hopping.landscapes import CENTRE, STARTS, rastrigin

SLOW = pytest.mark.slow


@pytest.mark.parametrize("path", [p if p == "fit" else pytest.param(p, marks=SLOW) for p in PATHS])
def test_each_path_gives_the_answer_of_xla(as_card, path):
    result, expected = (PATHS[path](kernel=kernel) for kernel in (True, False))
    assert as_card and result.success and "one kernel" in str(result)
    for field in ("x", "fun", "stderr"):
        chex.assert_trees_all_close(getattr(result, field), getattr(expected, field), atol=1e-6)


@pytest.mark.parametrize("dtype", ["f4", pytest.param("f8", marks=SLOW)])
def test_a_nested_batch_has_the_bits_of_the_cpus_kernel(request, monkeypatch, dtype):
    """There are more members than threads, and each input is mapped in another way."""
    random, t = np.random.default_rng(0), TIMES.astype(dtype)
    starts, heights = random.uniform(0.5, 2, (11, 3)), random.uniform(1, 3, 7)
    noise = random.normal(0, 0.01, (7, 11, len(t)))
    noise[3, 4, 5] = np.nan

    def fit(start, height, noise):
        data = height * jnp.exp(-t) + noise
        result = jaxtr.least_squares(lambda p: decay(t, *p) - data, start, errors=True, kernel=True)
        return result.x, result.stderr, result.status, result.nit

    def run():
        nested = jax.vmap(jax.vmap(fit, (0, None, 0)), (None, 0, 0))
        return jax.jit(nested)(*(each.astype(dtype) for each in (starts, heights, noise)))

    expected = run()
    launches = request.getfixturevalue("as_card")
    monkeypatch.setattr(launch, "MAX_THREADS", 2 * WARP)
    found = run()
    assert [blocks for _, blocks, *_ in launches] == [2, 2]
    chex.assert_trees_all_equal(found, expected)
    assert np.sum(found[2] == jaxtr.Status.CONVERGED.value) == 76


def valley(x, steepness):
    return jnp.sum(steepness * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


@pytest.mark.parametrize("is_traced", [True, pytest.param(False, marks=SLOW)])
def test_a_later_stage_takes_only_the_members_that_need_it(as_card, is_traced):
    def solve(steepness):
        starts, options = np.full((40, 4), 0.1), {"gtol": 1e-7, "kernel": True}
        return jaxtr.multistart(valley, starts, (steepness,), in_axes=0, **options)

    results = (jax.jit(solve) if is_traced else solve)(np.geomspace(1, 1e7, 40))
    assert len(as_card) == (1 if is_traced else 2)
    assert results.nhev[0] < results.nhev[-1] and results.nit[0] < 200 < results.nit[-1]
    assert np.all(results.success)
    np.testing.assert_allclose(results.x, 1, atol=1e-5)


def test_threads_share_no_byte_and_neighbours_lie_side_by_side(as_card):
    def passes(x):
        wide = jnp.cumsum(x)
        narrow = jnp.cumsum(wide.astype(np.float32)[::-1])
        return jnp.cumsum(narrow > 99, dtype=np.int8) + jnp.cumsum(narrow).astype(np.int8)

    rows = np.random.default_rng(0).uniform(size=(2 * WARP, 100))
    jax.jit(jax.vmap(in_kernel(passes))).lower(rows)
    ((program, blocks, _, results),) = as_card
    touched = []
    for thread in range(len(rows)):
        alone = emulator.Launch(program, blocks, [rows], results)
        alone.run(thread)
        touched.append(np.flatnonzero(alone.buffers[-1] != emulator.BLANK))
    every = np.concatenate(touched)
    assert len(every) == len(set(every)) > rows.nbytes
    firsts = [each[0] // 8 for each in touched[:WARP]]
    assert firsts == list(range(firsts[0], firsts[0] + WARP))


@SLOW
@pytest.mark.parametrize(("size", "dtype"), [(7, "f4"), (21, "f8")])
@pytest.mark.parametrize("family", test_primitives.FAMILIES)
def test_a_family_of_primitives(as_card, monkeypatch, family, size, dtype):
    # A whole family at once is longer than any objective that a thread is given.
    monkeypatch.setattr(launch, "MAX_LINES", np.inf)
    test_primitives.test_a_family_of_primitives(family, size, dtype)


@pytest.mark.parametrize("seed", [0, 1, *(pytest.param(k, marks=SLOW) for k in range(2, 12))])
def test_a_random_program(as_card, seed):
    test_random_programs.test_a_random_program(seed)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_what_stands_in_for_the_c_library(as_card, dtype):
    largest = float(np.finfo(dtype).max) / 2
    x = arguments(largest, dtype)
    # The C library's own, in float64, can be further off than that.
    assert_close(lax.cbrt, lambda x: np.cbrt(x.astype(np.longdouble)), 2, x)
    assert_close(lax.erf_inv, special.erfinv, 8, arguments(1, dtype))
    assert_close(lax.erf_inv, special.erfinv, 8, 1 - np.geomspace(1e-16, 0.1, 99).astype(dtype))
    for function, reference in ((lax.sin, np.sin), (lax.cos, np.cos)):
        assert_close(function, reference, 2, x, floor=0.01)
    edges = [each.ravel().astype(dtype) for each in np.meshgrid(EDGES, [*EDGES, 0.5, -2.5, 3])]
    assert_close(lax.rem, np.fmod, 0, *np.hstack([[x, np.roll(x[::-1], 5)], edges]))
    powers = np.random.default_rng(0).uniform(-4, 4, len(x)).astype(dtype)
    assert_close(lax.pow, np.power, 5, *np.hstack([[x, powers], edges]))


def test_a_gradient_through_a_batch(as_card):
    def answer(shift):
        return jaxtr.minimize(lambda x: rosenbrock(x - shift), np.zeros(2), kernel=True).x[0]

    np.testing.assert_allclose(jax.jit(jax.vmap(jax.grad(answer)))(np.linspace(0, 1, 5)), 1)


@SLOW
def test_a_walk_stays_in_its_thread(as_card):
    results = jaxtr.basin_hopping(rastrigin, STARTS, hops=1000, target=0, kernel=True)
    assert as_card and results.success.all()
    np.testing.assert_allclose(results.best().x, CENTRE, atol=1e-8)
