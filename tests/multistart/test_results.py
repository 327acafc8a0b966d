"""`best`, `distinct` and `sample_starts`, on results whose answers are known by construction."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxtr
from jaxtr import Status


def results_of(x, fun, status=Status.CONVERGED, violation=0.0):
    fields = dict.fromkeys(jaxtr.Result.__dataclass_fields__)
    status, violation = (np.broadcast_to(value, len(fun)) for value in (status, violation))
    known = {"x": x, "fun": fun, "status": status, "violation": violation}
    return jaxtr.Results(**fields | {name: jnp.asarray(value) for name, value in known.items()})


@pytest.mark.parametrize(
    ("members", "winner"),
    [([0, 1, 2, 3, 4, 5], 5), ([0, 1, 2, 3, 4], 4), ([0, 1, 2, 3], 3), ([0, 1, 2], 2), ([0], 0)],
)
def test_best_prefers_converged_then_feasible_then_anything_finite(members, winner):
    results = results_of(
        np.arange(6.0),
        [np.nan, -9.0, -8.0, -7.0, 2.0, 1.0],
        [Status.NON_FINITE, Status.INFEASIBLE, Status.STALLED, Status.MAX_STEPS]
        + [Status.CONVERGED] * 2,
        [0.0, 2.0, 1.0, 0.0, 0.0, 0.0],
    )
    assert results[members].best().x == winner


def test_distinct_counts_noisy_copies_lowest_first():
    random = np.random.default_rng(0)
    minima = np.array([[0.0, 1.0], [0.5, -2.0], [1e6, 0.0], [0.0, 1.01]])
    which = random.choice(4, 10**5, p=[0.1, 0.2, 0.3, 0.4])
    x = minima[which] * random.normal(1, 3e-6, (10**5, 2)) + random.normal(0, 3e-6, (10**5, 2))
    failed = np.arange(10**5) % 10 == 0
    x[failed] = np.nan
    results = results_of(x, -1.0 * which, np.where(failed, Status.STALLED, Status.CONVERGED))
    distinct = results.distinct()
    np.testing.assert_allclose(distinct.x, minima[::-1], rtol=1e-4, atol=1e-4)
    np.testing.assert_array_equal(distinct.counts, np.bincount(which[~failed])[::-1])
    np.testing.assert_array_equal(results.labels(), np.where(failed, -1, 3 - which))


def test_a_valley_of_minima_does_not_chain_into_one():
    x = np.linspace(0, 0.1, 10**4)
    distinct = results_of(x, x).distinct(atol=0.01, rtol=1e-9)
    np.testing.assert_allclose(np.diff(distinct.x), 0.01, rtol=0.15)


def test_symmetric_minima_group_by_value_or_by_an_invariant():
    results = results_of([[1.0, 2.0], [2.0, 1.0], [-1.0, -2.0], [3.0, 3.0]], [1, 1 + 1e-14, 1, 0.5])
    assert results.distinct().counts.tolist() == [1, 1, 1, 1]
    assert results.distinct("fun").counts.tolist() == [1, 3]
    assert results.distinct(jnp.sort).counts.tolist() == [1, 2, 1]
    with pytest.raises(ValueError, match="by must be"):
        results.distinct("value")
    with pytest.raises(ValueError, match="rtol"):
        results.distinct(rtol=0)


def test_starts_put_one_point_in_each_cell_of_a_grid():
    starts = np.asarray(jaxtr.sample_starts(64, ([-4, 0], [4, 8]), seed=3))
    assert len(np.unique(np.floor(starts), axis=0)) == 64
    assert np.all((starts >= [-4, 0]) & (starts <= [4, 8]))
    np.testing.assert_array_equal(jaxtr.sample_starts(5, ([-4, 0], [4, 8]), seed=3), starts[:5])


def test_starts_take_the_form_of_the_bounds():
    starts = jaxtr.sample_starts(3, (0, {"a": np.ones((2, 2), np.float32), "b": 2.0}))
    assert (starts["a"].shape, starts["a"].dtype, starts["b"].shape) == ((3, 2, 2), "float32", (3,))
    with pytest.raises(ValueError, match="finite"):
        jaxtr.sample_starts(3, (0, np.inf))
