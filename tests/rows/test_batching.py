"""Dealing rows into batches, and what is refused as `data`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import jaxtr
from jaxtr._inputs.batching import Batching


def dealt(batching):
    """The places of each batch, in the order in which they join a sample."""
    full = [np.asarray(batching.places(index)) for index in np.argsort(batching._ranks)]
    return [*full, np.asarray(batching.leftover)]


@settings(max_examples=12, derandomize=True, deadline=None)
@given(st.integers(1, 300), st.integers(20, 400))
def test_every_row_is_in_one_batch(rows, size):
    batches = dealt(Batching.of(np.zeros(rows), size))
    assert max(map(len, batches)) <= size
    assert_array_equal(np.sort(np.concatenate(batches)), np.arange(rows))


@pytest.mark.parametrize("rows", [65_536, 100_003, 2_000_000_000])
def test_a_batch_is_spread_over_sorted_and_over_alternating_rows(rows):
    batching = Batching(rows, 1000)
    places = np.asarray(batching.places(batching.count - 2))
    for classes in (places // -(-rows // 10), places % 10):
        assert_allclose(np.bincount(classes), 100, atol=35)


def test_a_sample_takes_no_two_neighbours_while_it_is_small():
    places = np.sort(np.concatenate(dealt(Batching(65_536, 1024))[:8]))
    assert np.mean(np.diff(places) == 1) < 0.01


@pytest.mark.parametrize(("rows", "lengths"), [(60_000, [1000]), (7, [7]), (2053, [1024, 5])])
def test_the_default_batches_are_equal_if_they_can_be(rows, lengths):
    assert Batching.of(np.zeros(rows), None).lengths == lengths


def test_a_range_of_batches_is_folded(standard_promotion):
    batching = Batching(50, 8)
    fold = jax.jit(lambda *ends: batching.fold(lambda sum_, p: sum_ + p.sum(), jnp.int64(0), *ends))
    for start, stop in [(0, 7), (2, 4), (6, 7), (3, 6), (7, 7)]:
        assert fold(start, stop) == sum(each.sum() for each in dealt(batching)[start:stop])


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        (
            {"data": (np.ones(5), np.ones((4, 2)))},
            ValueError,
            r"data\[0\] has 5 and data\[1\] has 4",
        ),
        ({"data": {"x": np.ones(5), "rate": 0.1}}, TypeError, r"data\['rate'\] must be an array"),
        ({"data": np.array(["a", "b"])}, TypeError, "array of numbers"),
        ({"data": object()}, TypeError, "array of numbers"),
        ({"data": np.arange(3).astype("M8[D]")}, TypeError, "dates"),
        ({"data": np.ones((0, 2))}, ValueError, "no rows"),
        ({"data": ()}, ValueError, "no rows"),
        ({"data": np.ones(5), "batch_size": 0}, ValueError, "at least 1"),
        ({"data": np.ones(5), "batch_size": 2.5}, TypeError, "integer"),
        ({"batch_size": 8}, ValueError, "needs data"),
        ({"data": np.ones(5), "sparsity": True}, ValueError, "it has data"),
    ],
)
def test_misuse(options, error, words):
    with pytest.raises(error, match=words):
        jaxtr.minimize(lambda x, batch: jnp.mean((x - batch) ** 2), 0.0, **options)


def test_residuals_must_have_the_rows_first():
    with pytest.raises(ValueError, match="5 rows first, but one has shape"):
        jaxtr.least_squares(lambda x, batch: (x - batch, 0.1 * x), 0.0, data=np.ones(5))


def test_curve_fit_points_to_least_squares():
    with pytest.raises(TypeError, match="least_squares"):
        jaxtr.curve_fit(lambda t, a: a * t, np.ones(5), np.ones(5), data=np.ones(5))
