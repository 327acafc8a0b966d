"""What a search finds, and what it says of itself."""

from functools import partial

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxtr
from jaxtr import Status
from jaxtr._hopping import pauses
from jaxtr._records.backend import Backend
from tests.hopping.landscapes import CENTRE, STARTS, rastrigin

search = partial(jaxtr.basin_hopping, rastrigin, STARTS, hops=400)


@pytest.fixture(scope="module")
def results():
    return search()


def test_it_finds_what_the_same_starts_alone_do_not(results):
    assert search(hops=0).fun.min() > 0.9
    assert_allclose(results.best().x, CENTRE, atol=1e-9)
    assert results.success.all() and np.all(results._backend == Backend.KERNEL)
    assert_allclose(results.fun, jax.vmap(rastrigin)(results.x), atol=1e-12)


def test_the_counts_are_those_of_the_whole_walk(results):
    walk = results.walk
    assert np.all(walk.hops == 400) and not walk.failed.any()
    assert np.all((walk.accepted > 0) & (walk.accepted < 400) & (results.nfev > results.nit))
    for counts, values, result in zip(walk.nfev, walk.fun, results, strict=True):
        counts, values = counts[counts > 0], values[counts > 0]
        assert np.all(np.diff(counts) > 0) and np.all(np.diff(values) < 0)
        assert counts[-1] < result.nfev and result.nit > 400
        assert -1e-12 < values[-1] - result.fun < 0.1


def test_it_says_how_many_agree_and_claims_no_more(results):
    reached = results.distinct("fun").counts[0]
    assert f"{reached} of 6 reached the lowest value found; a lower minimum may" in str(results)
    assert "2,400 hops" in str(results) and "a lower minimum may exist" in str(results.best())


def test_the_key_decides_the_walk(results):
    for key in (jax.random.key(0), jax.random.PRNGKey(0)):
        chex.assert_trees_all_equal(search(key=key), results)
    for key in (jax.random.key(1), jax.random.key(1, impl="rbg")):
        assert np.any(search(key=key).nfev != results.nfev)


def test_a_longer_walk_begins_with_the_shorter_one(results):
    shorter = search(hops=20)
    assert np.all(results.fun <= shorter.fun + 1e-9)
    early = (shorter.walk.nfev > 0) & (shorter.walk.nfev < shorter.nfev[:, None] // 2)
    assert early.any() and np.all(shorter.walk.fun[early] == results.walk.fun[early])


@pytest.mark.parametrize("target", [None, 0.0])
def test_where_it_pauses_changes_nothing(target, monkeypatch):
    expected = search(target=target)
    monkeypatch.setattr(pauses, "FIRST_STRIDE", 37)
    monkeypatch.setattr(pauses, "MAX_GROWTH", 1)
    chex.assert_trees_all_equal(search(target=target), expected)


def test_one_walker_that_reaches_the_target_ends_the_search():
    results = search(hops=10**9, target=0.0)
    assert results.best().fun < 1e-20 and results.success.all()
    assert results.fun.max() > 0.9 and results.walk.hops.max() < 400


def test_a_target_that_was_rounded_down_is_reached():
    results = jaxtr.basin_hopping(
        lambda x: rastrigin(x) - 173.92842659, STARTS, hops=2000, target=-173.928427
    )
    assert results.walk.hops.max() < 2000


@pytest.mark.parametrize("target", [None, 1e-3])
def test_a_wall_is_not_taken_for_the_scale_of_the_values(target):
    def walled(x):
        return jnp.where(jnp.max(jnp.abs(x)) > 5, 1e30, rastrigin(x))

    results = jaxtr.basin_hopping(walled, STARTS, hops=600, target=target)
    assert results.best().fun < 1e-20 and (target or np.median(results.fun) < 1e-20)


def test_the_lowest_is_the_best_even_at_a_kink():
    def pointed(x):
        return jnp.linalg.norm(x - CENTRE) + rastrigin(x)

    results = jaxtr.basin_hopping(pointed, STARTS, hops=2000, target=1e-3)
    assert results.success.any()
    assert_allclose(results.best().x, CENTRE, atol=1e-8)


def test_walkers_agree_only_within_the_errors_of_their_values():
    def posed(x, weight, offset):
        return weight * rastrigin(x) + offset

    for args in [(1e-15, 0.0), (1.0, 1e12), (1.0, 0.0)]:
        results = jaxtr.basin_hopping(posed, STARTS, args, hops=60)
        values = jax.vmap(rastrigin)(results.x)
        assert f"{np.sum(values < values.min() + 0.1)} of 6 reached" in str(results)


def test_each_data_set_goes_on_to_the_target():
    centres = np.random.default_rng(1).uniform(-3, 3, (5, 4))
    options = {"in_axes": 0, "start_axis": None, "bounds": (-5, 5), "target": 1e-6}
    results = jaxtr.basin_hopping(rastrigin, np.zeros(4), (centres,), hops=10**5, **options)
    assert_allclose(results.x, centres, atol=1e-8)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_it_needs_no_tuning_to_any_units(dtype):
    def posed(x, units, weight):
        return weight * rastrigin(x / units)

    with jax.enable_x64(dtype == "float64"):
        for units, weight in [(1, 1), (1e5, 1e-9), (1e-6, 1e9), ([1e-3, 1, 1e3, 30], 1)]:
            units = np.broadcast_to(units, 4).astype(dtype)
            args = units, np.asarray(weight, dtype)
            best = jaxtr.basin_hopping(posed, (STARTS * units).astype(dtype), args, hops=600).best()
            assert_allclose(best.x / units, CENTRE, atol=1e-3)


@pytest.mark.parametrize("spread", [0, 1e-4])
def test_starts_that_show_no_scale_will_do(spread):
    results = jaxtr.basin_hopping(rastrigin, 4.1 + spread * STARTS, hops=1000)
    assert_allclose(results.best().x, CENTRE, atol=1e-8)


@pytest.mark.parametrize("bounds", [(-1e20, 1e20), (-3, np.inf)])
def test_bounds_that_say_nothing_of_the_scale_do_no_harm(bounds):
    assert_allclose(search(bounds=bounds).best().x, CENTRE, atol=1e-8)


def test_with_one_minimum_the_steps_stay_finite():
    results = jaxtr.basin_hopping(lambda x: jnp.sum((x - 1) ** 2), STARTS, hops=2000)
    assert_allclose(results.x, 1, atol=1e-8)
    assert not results.walk.failed.any()


def test_a_hop_that_is_not_finite_is_rejected_and_counted():
    def holed(x):
        return rastrigin(x) + 0 * jnp.log(x[0]) + jnp.where(x[1] > 1, -jnp.inf, 0)

    starts = np.where(np.arange(6)[:, None] == 2, np.nan, STARTS)
    results = jaxtr.basin_hopping(holed, starts, hops=400)
    assert results.success.all() and np.all(results.walk.failed > 0)
    assert_allclose(results.best().x, CENTRE, atol=1e-8)


@pytest.mark.parametrize(
    ("fun", "status"),
    [(lambda x: jnp.nan * x[0], Status.NON_FINITE), (jnp.sum, Status.UNBOUNDED)],
)
def test_where_every_hop_fails_the_status_says_why(fun, status):
    results = jaxtr.basin_hopping(fun, STARTS, hops=10, target=-np.inf)
    assert np.all(results.status == status) and np.all(results.walk.failed == 10)


def test_propose_replaces_the_moves():
    def along_the_first(key, x):
        return x.at[0].add(jax.random.randint(key, (), -2, 3).astype(x.dtype))

    starts = CENTRE + np.array([[3.0, 1, 1, 1], [-4, 2, 0, -1]])
    results = jaxtr.basin_hopping(rastrigin, starts, propose=along_the_first)
    assert_allclose(results.x - CENTRE[None], [[0, 1, 1, 1], [0, 2, 0, -1]], atol=0.02)


def test_the_bar_counts_hops(capsys, results):
    chex.assert_trees_all_equal(search(progress=True), results)
    assert "2400/2400" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"hops": -1}, ValueError, "hops must be at least 0"),
        ({"hops": 2.5}, TypeError, "hops must be an integer"),
        ({"hops": None}, TypeError, "hops must be an integer"),
        ({"key": 3}, TypeError, "jax.random.key"),
        ({"key": np.zeros((6, 2), np.uint32)}, TypeError, "one random key"),
        ({"target": np.nan}, ValueError, "target is NaN"),
        ({"target": [1.0, 2.0]}, TypeError, "target must be a real number"),
        ({"propose": 0.5}, TypeError, "propose must be a function"),
        ({"propose": lambda key, x: x[:2]}, ValueError, r"like x, \[4\], but it returned \[2\]"),
        ({"propose": lambda key, x: np.sort(x)}, TypeError, "propose could not be traced"),
        ({"niter": 5}, TypeError, "niter is not an option"),
        ({"loss": "huber"}, TypeError, "least_squares=True"),
    ],
)
def test_misuse_is_named(options, error, words):
    with pytest.raises(error, match=words):
        search(**options)
