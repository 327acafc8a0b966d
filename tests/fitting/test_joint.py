"""Several curves in one fit, against SciPy's fit of the same points in a row."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy
from numpy.testing import assert_allclose

import jaxtr

RNG = np.random.default_rng(0)
T = {"slow": np.linspace(0, 4, 12), "fast": np.linspace(0, 2, 7)}
Y = {
    key: height * np.exp(-0.8 * T[key]) + 0.02 * RNG.normal(size=T[key].size)
    for key, height in (("slow", 2), ("fast", 5))
}


def as_list(x, rate, first, second):
    return [first * jnp.exp(-rate * x[0]), second * jnp.exp(-rate * x[1])]


def as_dict(x, *p):
    return dict(zip(T, as_list([x["slow"], x["fast"]], *p), strict=True))


def expected(t=T, y=Y, **options):
    def model(_, *p):
        return np.concatenate(as_list(list(t.values()), *p))

    return scipy.optimize.curve_fit(
        model, 0, np.concatenate(list(y.values())), [1.0] * 3, **options
    )


def assert_agree(fit, reference):
    for ours, theirs in zip(fit, reference, strict=True):
        assert_allclose(ours, theirs, rtol=1e-4)


FORMS = {"dict": (as_dict, dict), "list": (as_list, lambda curves: list(curves.values()))}


@pytest.mark.parametrize("form", FORMS)
def test_curves_of_unequal_length_with_their_own_deviations(form):
    model, shaped = FORMS[form]
    assert_agree(jaxtr.curve_fit(model, shaped(T), shaped(Y), [1] * 3), expected())
    sigma = {"slow": 0.02, "fast": 0.1 + T["fast"]}
    fit = jaxtr.curve_fit(model, shaped(T), shaped(Y), [1] * 3, shaped(sigma))
    assert_agree(fit, expected(sigma=np.r_[[0.02] * 12, sigma["fast"]]))


@pytest.mark.parametrize("form", FORMS)
def test_gaps_are_omitted_from_their_own_curves(form):
    model, shaped = FORMS[form]
    t = T | {"slow": np.ma.masked_equal(T["slow"], 0)}
    y = Y | {"fast": np.where(T["fast"] == 2, np.nan, Y["fast"])}
    fit = jaxtr.curve_fit(model, shaped(t), shaped(y), [1] * 3, nan_policy="omit")
    assert_agree(fit, expected(*({"slow": d["slow"][1:], "fast": d["fast"][:-1]} for d in (T, Y))))
    with pytest.raises(ValueError, match=r"ydata\[('fast'|1)\]\[6\] is nan"):
        jaxtr.curve_fit(model, shaped(T), shaped(y), [1] * 3)


@pytest.mark.slow
def test_predictions_are_like_the_curves():
    fit, zero = jaxtr.curve_fit(as_dict, T, Y, [1] * 3), {"slow": [0.0], "fast": [0.0, 0.0]}
    curves, errors = fit.predict(zero)
    assert_allclose([curves["slow"][0], curves["fast"][1]], fit.x[1:])
    assert_allclose([errors["slow"][0], errors["fast"][1]], fit.stderr[1:])
    assert np.all(fit.intervals()[0] < fit.x) and jaxtr.plot.fit(fit).lines


def test_a_list_of_equal_curves_from_a_model_that_returns_a_list():
    t, y = ({key: curve[:7] for key, curve in each.items()} for each in (T, Y))
    assert_agree(jaxtr.curve_fit(as_list, list(t.values()), list(y.values())), expected(t, y))


@pytest.mark.slow
def test_under_jit():
    fit = jax.jit(lambda t, y: jaxtr.curve_fit(as_dict, t, y, [1] * 3, nan_policy="omit"))(T, Y)
    assert_agree(fit, expected())


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"model": lambda x, *p: as_dict(x, *p)["slow"]}, "output must be like ydata"),
        ({"ydata": Y | {"fast": Y["slow"]}}, r"shape \(7,\) for the curve 'fast'"),
        ({"ydata": Y["slow"]}, "returns a dict"),
        ({"sigma": {"slow": 1.0}}, "sigma must be like ydata"),
    ],
)
def test_misuse(changes, words):
    with pytest.raises((TypeError, ValueError), match=words):
        jaxtr.curve_fit(**{"model": as_dict, "xdata": T, "ydata": Y, "p0": [1] * 3} | changes)
