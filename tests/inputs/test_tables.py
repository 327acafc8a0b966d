"""pandas objects, as data and as starts."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxtr

TIMES = np.arange(5.0)
FRAME = pd.DataFrame({"t": TIMES, "y": 1 + 2 * TIMES, "site": list("abcde")}, index=TIMES + 10)


@pytest.mark.parametrize(
    ("residuals", "args"),
    [
        (lambda p, t, y: p[0] + p[1] * t - y, (FRAME.t, FRAME.y)),
        (lambda p, d: d["y"] - (d.t * p[1] + p[0]), (FRAME,)),
        (lambda p, d: jnp.polyval(p[::-1], d.t) - d.y, FRAME),
        (lambda p, d: p[0] + p[1] * d["t"] - d["y"], (FRAME[FRAME.site != "c"],)),
        (lambda p, d: d.assign(one=1)[["one", "t"]] @ p - d.y, (FRAME,)),
    ],
    ids=["series", "columns", "jax.numpy", "filtered", "methods"],
)
def test_in_args(residuals, args):
    assert_allclose(jaxtr.least_squares(residuals, np.zeros(2), args).x, [1, 2])


def test_a_series_as_the_start_with_bounds_by_name():
    result = jaxtr.minimize(
        lambda p: (p["level"] - 1) ** 2 + (p.slope - 2) ** 2,
        pd.Series({"level": 0, "slope": 0}),
        bounds=(None, {"slope": 1.5}),
    )
    assert_allclose([result.x["level"], result.x["slope"]], [1, 1.5])
    assert_allclose(np.asarray(result.x), [1, 1.5])


def test_a_frame_of_starts_and_one_of_data(tmp_path):
    starts = pd.DataFrame({"level": [0.0, 5.0], "slope": [1.0, 1.0]})
    curves = pd.DataFrame([1 + 2 * TIMES, 3 - TIMES])
    results = jaxtr.multistart(
        lambda p, t, y: p["level"] + p["slope"] * t - y,
        starts,
        (FRAME.t, curves),
        (None, 0),
        least_squares=True,
        checkpoint=tmp_path,
    )
    for found in (results, jaxtr.load(tmp_path)):
        assert_allclose([found.x["level"], found.x["slope"]], [[1, 3], [2, -1]])


def test_what_pandas_cannot_do_is_blamed_on_it():
    with pytest.raises(TypeError, match="traced value to pandas"):
        jaxtr.least_squares(lambda p, d: d.t.clip(p) - d.y, 0.0, (FRAME,))
    with pytest.raises(TypeError, match="Pass the Series or DataFrame in args"):
        jaxtr.least_squares(lambda p: p * FRAME.t - FRAME.y, 0.0)
