"""Every kind of array, in every container, is treated as it would be by itself. In float32."""

import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxtr

STEPS = np.arange(20)
Y = (3 + 0.5 * STEPS + np.random.default_rng(0).normal(size=20) / 10).astype(np.float32)
GAP = STEPS == 7


@pytest.fixture(autouse=True)
def float32(standard_promotion):
    with jax.enable_x64(False):
        yield


class Record(NamedTuple):
    other: Any
    t: Any


def column(values):
    """What pandas makes of a mask is a gap in a nullable column."""
    return pd.Series(values).convert_dtypes() if np.ma.isMaskedArray(values) else pd.Series(values)


ONES = np.ones(20)
CONTAINERS = {
    "alone": (lambda t: t, lambda x: x),
    "series": (column, lambda x: x),
    "tuple": (lambda t: (ONES, t), lambda x: x[1]),
    "ragged list": (lambda t: [ONES[:3], t], lambda x: x[1]),
    "dict": (lambda t: {"t": t}, lambda x: x["t"]),
    "dict of series": (lambda t: {"t": column(t)}, lambda x: x["t"]),
    "nested": (lambda t: {"run": Record(ONES, t)}, lambda x: x["run"].t),
    "frame": (lambda t: pd.DataFrame({"site": "a", "t": column(t)}), lambda x: x["t"]),
    "to_numpy": (lambda t: pd.DataFrame({"t": column(t)}), lambda x: x.t.to_numpy()),
}
each_container = pytest.mark.parametrize("container", CONTAINERS)
# The points, the slope's size, and which points count.
KINDS = {
    "floats": (STEPS * 1.0, 1, ~GAP | GAP),
    "integers": (STEPS, 1, ~GAP | GAP),
    "nanoseconds": (STEPS * 205_000_000, 1e-9, ~GAP | GAP),
    "unsigned": (STEPS.astype(np.uint64) * 10**12, 1e-12, ~GAP | GAP),
    "nan": (np.where(GAP, np.nan, STEPS), 1, ~GAP),
    "masked": (np.ma.array(np.where(GAP, -999.0, STEPS), mask=GAP), 1, ~GAP),
    "masked integers": (np.ma.array(np.where(GAP, -999, STEPS), mask=GAP), 1, ~GAP),
}


def line(container):
    read = CONTAINERS[container][1]
    return lambda x, a, b: a * read(x) + b


def fit(container, t, slope=1.0, **options):
    return jaxtr.curve_fit(line(container), CONTAINERS[container][0](t), Y, [slope, 1], **options)


@each_container
@pytest.mark.parametrize("kind", KINDS)
def test_xdata(container, kind):
    t, slope, kept = KINDS[kind]
    found = fit(container, t, slope, nan_policy="omit")
    assert found.success and found.dof == kept.sum() - 2
    assert_allclose(found.x, np.polyfit(np.asarray(t, float)[kept], Y[kept], 1), rtol=1e-4)
    if not kept.all():
        with pytest.raises(ValueError, match=r"xdata.*7.* is nan.*nan_policy"):
            fit(container, t)


@each_container
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.slow
def test_args(container, kind):
    (t, slope, kept), model = KINDS[kind], line(container)
    args = (CONTAINERS[container][0](t),)
    found = jaxtr.least_squares(lambda p, x: model(x, *p) - Y, np.array([slope, 1.0]), args)
    if kept.all():
        assert_allclose(found.x, np.polyfit(t.astype(float), Y, 1), rtol=1e-4)
    else:
        assert not found.success and "masked" in found.message


@each_container
@pytest.mark.parametrize("kind", [np.int32, np.int64, float])
@pytest.mark.slow
def test_unix_times_are_blurred_with_a_warning(container, kind):
    t = (1_700_000_000 + 10 * STEPS).astype(kind)
    with pytest.warns(UserWarning, match="xdata.* loses up to.*Subtract an offset"):
        fit(container, t)
    with pytest.warns(UserWarning, match="args.* loses up to.*Subtract an offset"):
        model, args = line(container), (CONTAINERS[container][0](t),)
        jaxtr.least_squares(lambda p, x: model(x, *p) - Y, np.ones(2), args)


@pytest.mark.parametrize("container", list(CONTAINERS)[:-1])
@pytest.mark.parametrize("origin", [np.datetime64("2024-01-01"), np.timedelta64(0, "s")])
def test_dates_are_named_with_the_remedy(container, origin):
    with pytest.raises(TypeError, match=r"xdata.* holds dates.*np.timedelta64"):
        fit(container, origin + STEPS.astype("timedelta64[s]"))


def test_a_model_may_convert_dates_itself():
    dates = np.datetime64("2024-01-01") + STEPS.astype("timedelta64[D]")

    def model(x, a, b):
        return a * ((x["t"] - dates[0]) / np.timedelta64(1, "D")) + b

    for x in ({"t": dates}, pd.DataFrame({"t": dates})):
        assert_allclose(jaxtr.curve_fit(model, x, Y).x, np.polyfit(STEPS, Y, 1), rtol=1e-4)


@pytest.mark.parametrize("table", [dict, pd.DataFrame])
@pytest.mark.parametrize("policy", ["raise", "omit"])
def test_a_column_that_the_model_never_reads_does_no_harm(table, policy):
    notes = {"spare": np.where(STEPS < 9, np.nan, 1), "empty": ONES * np.nan}
    x = table(notes | {"t": STEPS * 1.0})
    found = jaxtr.curve_fit(line("dict"), x, Y, nan_policy=policy)
    assert found.dof == 18
    assert_allclose(found.predict(x)[0], np.polyval(np.polyfit(STEPS, Y, 1), STEPS), rtol=1e-4)


def test_a_column_of_timestamps_that_is_not_read_brings_no_warning():
    x = pd.DataFrame({"t": STEPS, "stamp": 1_700_000_000 + STEPS})
    with warnings.catch_warnings(action="error"):
        assert jaxtr.curve_fit(line("frame"), x, Y).success


def test_gaps_in_a_column_that_only_a_condition_reads_count():
    x = pd.DataFrame({"t": STEPS * 1.0, "dose": np.where(GAP, np.nan, 0)})
    found = jaxtr.curve_fit(lambda d, a, b: a * d.t + b * (d.dose < 1), x, Y, nan_policy="omit")
    assert found.dof == 17


MASKED = np.ma.array(np.where(GAP, -999, Y), mask=GAP)
CURVES = {
    "list": [MASKED, MASKED],
    "tuple": (MASKED, column(MASKED)),
    "stack": np.ma.stack([MASKED, MASKED]),
    "lists": [MASKED.tolist(), list(MASKED)],
    "frame": pd.DataFrame([MASKED.filled(np.nan)] * 2),
}


@pytest.mark.parametrize("form", CURVES)
def test_masks_in_a_batch_of_curves(form):
    found = jaxtr.curve_fit(line("alone"), STEPS, CURVES[form], nan_policy="omit")
    assert_allclose(found.x, [np.polyfit(STEPS[~GAP], Y[~GAP], 1)] * 2, rtol=1e-4)
    with pytest.raises(ValueError, match=r"ydata\[0, 7\] is nan"):
        jaxtr.curve_fit(line("alone"), STEPS, CURVES[form])


def test_the_batched_args_of_multistart_come_through_the_same_door():
    t = np.stack([STEPS * 205_000_000] * 2)
    y, start = np.ma.stack([Y, MASKED]), np.array([1e-9, 1])
    found = jaxtr.multistart(
        lambda p, t, y: p[0] * t + p[1] - y, start, (t, y), 0, start_axis=None, least_squares=True
    )
    assert found.success.tolist() == [True, False]
    assert_allclose(found.x[0], np.polyfit(t[0] * 1.0, Y, 1), rtol=1e-4)


def aligned(size):
    """A buffer that JAX uses in place, without a copy."""
    raw = np.zeros(size + 16, np.float32)
    return raw[-raw.ctypes.data % 64 // 4 :][:size]


def mean(x, data):
    return jnp.mean((x - data) ** 2)


SOLVES = {
    "args": lambda y: jaxtr.minimize(mean, 0.5, (y,), "conic_newton").x,
    "closure": lambda y: jaxtr.minimize(lambda x: mean(x, y), 0.5, method="conic_newton").x,
    "bound": lambda y: jaxtr.minimize(jnp.sum, y + 9, bounds=(y, None), method="conic_lbfgs").x[0],
    "fit": lambda y: jaxtr.curve_fit(lambda x, a: a, 0, y, method="gauss_newton").x[0],
}


@pytest.mark.parametrize("route", SOLVES)
def test_each_call_solves_the_data_that_its_buffer_held(route):
    buffer, found = aligned(100_000), []
    for level in range(1, 9):
        buffer[:] = level
        found.append(SOLVES[route](buffer))
        buffer[:] = -1
    assert_allclose(found, range(1, 9), rtol=1e-4)


@pytest.mark.parametrize("container", ["alone", "dict", "frame"])
@pytest.mark.slow
def test_a_fit_keeps_the_data_that_it_was_made_from(container):
    t, y, sigma = STEPS.astype(np.float32), Y.copy(), np.ones(20, np.float32)
    x = CONTAINERS[container][0](t)
    found = jaxtr.curve_fit(line(container), x, y, sigma=sigma)
    before = found.intervals(), found.predict()
    t *= 3
    y *= 2
    sigma[::2] = 5
    if container == "frame":
        x["t"] *= 3
    for old, new in zip(before, (found.intervals(), found.predict()), strict=True):
        assert_allclose(new, old)


@pytest.mark.parametrize("name", ["xdata", "ydata", "sigma"])
@pytest.mark.parametrize("size", [1e-50, 1e50])
def test_data_beyond_the_range_of_float32_are_refused(name, size):
    data = {"xdata": 1.0 * STEPS, "ydata": np.float64(Y), "sigma": ONES}
    with pytest.raises(ValueError, match=f"{name} is of size.*Change its units"):
        jaxtr.curve_fit(line("alone"), **data | {name: size * data[name]})


def test_a_numpy_start_of_a_sparse_fit_brings_no_warning():
    with warnings.catch_warnings(action="error"):
        found = jaxtr.least_squares(lambda x: jnp.append(jnp.diff(x) - 1, x[0]), np.zeros(300))
    assert_allclose(found.x, np.arange(300), atol=1e-2)


def test_a_wide_numpy_scalar_is_not_wrapped():
    found = jaxtr.minimize(lambda x, t: (x - t / 1e9) ** 2, 1.0, (np.int64(3_900_000_000),))
    assert_allclose(found.x, 3.9, rtol=1e-6)
