"""`curve_fit`, against SciPy's."""

import pickle
import sys
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy
from numpy.testing import assert_allclose

import jaxtr

RNG = np.random.default_rng(0)
X = np.linspace(0, 4, 20)
CURVES = 2.5 * np.exp(-1.3 * X) + 0.5 + 0.05 * RNG.normal(size=(2, 3, 20))
Y, SIGMA = CURVES[0, 0], 0.05 + X / 50
MATRIX = np.outer(SIGMA, SIGMA) * np.exp(-3 * np.abs(X - X[:, None]))


def decay(x, height, rate, floor):
    return height * jnp.exp(-rate * x) + floor


def assert_as_scipy(fit, *inputs, model=decay, **options):
    expected = scipy.optimize.curve_fit(model, *inputs, **options, ftol=1e-14, xtol=1e-14)
    assert fit.success
    for ours, theirs in zip(fit, expected, strict=True):
        assert_allclose(ours, theirs, rtol=2e-5)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"p0": [2.0, 1, 0], "maxfev": 1000, "method": "lm", "jac": None},
        {"sigma": SIGMA},
        {"sigma": 0.05, "absolute_sigma": True},
        {"sigma": MATRIX, "absolute_sigma": True},
        {"bounds": ((0, 0, 0), (3, np.inf, 1))},
    ],
    ids=lambda options: ",".join(options),
)
def test_the_same_call_gives_the_same_answer(options):
    assert_as_scipy(jaxtr.curve_fit(decay, X, Y, **options), X, Y, **options)


def test_lists_integers_and_tables():
    counts = np.round(100 * Y).astype(int)
    table = pd.DataFrame({"t": np.arange(20), "n": counts, "z": X**2}, index=np.arange(20)[::-1])
    for x, y in [(list(range(20)), counts.tolist()), (table["t"], table["n"].astype("Int64"))]:
        assert_as_scipy(
            jaxtr.curve_fit(decay, x, y, (200, 1, 0)), np.arange(20), counts, (2e2, 1, 0)
        )

    def plane(x, a, b):
        return a * x[0] + b * x[1]

    rows = (np.arange(20), X**2)
    assert_as_scipy(jaxtr.curve_fit(plane, rows, Y), rows, Y, model=plane)
    named = jaxtr.curve_fit(lambda d, a, b: a * (d["t"] * 1.0) + b * d["z"], table, Y)
    assert_as_scipy(named, rows, Y, model=plane)


class Parameters(NamedTuple):
    height: float
    rest: list


def test_a_dict_goes_by_keyword_and_any_other_pytree_whole():
    values, covariance = plain = jaxtr.curve_fit(decay, X, Y)
    assert plain[0] is values and plain.dof == 17
    assert_allclose(plain.chi_square, np.sum((decay(X, *values) - Y) ** 2))
    by_name = jaxtr.curve_fit(decay, X, Y, {"height": 1, "rate": 1, "floor": 0})
    assert_allclose([by_name.stderr[name] for name in ("height", "rate", "floor")], plain.stderr)
    whole = jaxtr.curve_fit(lambda x, p: decay(x, p.height, *p.rest), X, Y, Parameters(1, [1, 0]))
    assert_allclose(whole.covariance, covariance)
    assert_allclose(pickle.loads(pickle.dumps(plain)).predict(X)[0], decay(X, *values))


@pytest.mark.usefixtures("standard_promotion")
def test_complex_data_count_twice():
    def impedance(w, resistance, time):
        return resistance / (1 + 1j * w * time)

    def halves(w, *p):
        return np.concatenate([impedance(w, *p).real, impedance(w, *p).imag])

    z = impedance(X, 3, 0.8) + 0.05 * (RNG.normal(size=20) + 1j * RNG.normal(size=20))
    z[3] = np.nan
    fit, kept = jaxtr.curve_fit(impedance, X, z, nan_policy="omit"), np.delete(z, 3)
    assert fit.dof == 36
    assert_as_scipy(fit, np.delete(X, 3), np.r_[kept.real, kept.imag], [1, 1], model=halves)


@pytest.mark.parametrize("sigma", [SIGMA, MATRIX], ids=["deviations", "matrix"])
@pytest.mark.slow
def test_each_curve_of_a_batch_omits_its_own_points(sigma):
    x, curves = X.copy(), CURVES.copy()
    x[0] = curves[0, 1, 4:7] = curves[1, 2, 9] = np.nan
    fit = jaxtr.curve_fit(decay, x, curves, sigma=sigma, nan_policy="omit")
    assert fit.dof.tolist() == [[16, 13, 16], [16, 16, 15]] and fit.covariance.shape == (2, 3, 3, 3)
    for index in [(0, 1), (1, 2)]:
        assert_as_scipy(fit.member(*index), x, curves[index], sigma=sigma, nan_policy="omit")
    assert_allclose(fit.predict(X)[1][1, 2], fit.member(1, 2).predict(X)[1])


@pytest.mark.slow
def test_a_start_for_each_curve():
    curves, floors = CURVES[0], np.array([0.4, 0.5, 0.6])
    for p0 in (
        [2, 1, floors],
        np.array([[2, 1, f] for f in floors]),
        {"height": 2, "rate": 1, "floor": floors},
    ):
        fit = jaxtr.curve_fit(decay, X, curves, p0, fixed="floor")
        assert_allclose(fit.x["floor"] if isinstance(p0, dict) else fit.x[:, 2], floors)
    # Three coefficients that three curves share are no batch.
    fit = jaxtr.curve_fit(lambda x, c: jnp.polyval(c, x), X, curves, {"c": np.zeros(3)})
    assert_allclose(fit.x["c"], np.polyfit(X, curves.T, 2).T)


def test_under_jit_vmap_and_grad():
    def line(y):
        return jaxtr.curve_fit(lambda x, a, b: a * x + b, X, y, sigma=SIGMA, nan_policy="omit")

    fits = jax.jit(jax.vmap(line))(CURVES[0])
    expected = np.polyfit(X, CURVES[0, 2], 1, w=1 / SIGMA, cov=True)
    assert_allclose(fits.member(2).covariance, expected[1])
    assert_allclose(fits.member(2).predict()[0], np.polyval(expected[0], X))

    def by_hand(y):
        values, covariance = np.polyfit(X, y, 1, w=1 / SIGMA, cov=True)
        return values[0] + covariance[1, 1] ** 0.5

    found = jax.jit(jax.grad(lambda y: (fit := line(y)).x[0] + fit.stderr[1]))(Y)
    assert_allclose(found, scipy.optimize.approx_fprime(Y, by_hand), atol=1e-6)


def test_the_band_of_a_line():
    fit = jaxtr.curve_fit(lambda x, a, b: a * x + b, X, Y)
    leverage = 1 / 20 + (np.array([2, 10]) - 2) ** 2 / np.sum((X - 2) ** 2)
    assert_allclose(fit.predict([2, 10])[1] ** 2, float(fit.chi_square) / 18 * leverage)


def test_the_band_survives_cancellation_a_spare_parameter_and_a_zero_dose():
    def expected(design):
        (squares,) = np.linalg.lstsq(design, Y)[1]
        return (squares / 18 * np.sum(np.linalg.qr(design)[0] ** 2, axis=1)) ** 0.5

    far = jaxtr.curve_fit(lambda x, a, b, c: a + (b + c) * x, 1e9 + X, Y)
    assert_allclose(far.predict()[1], expected(np.vander(X, 2)), rtol=1e-5)
    power = jaxtr.curve_fit(lambda x, a, k: a - (k * x) ** 0.5, X, Y)
    assert_allclose(power.predict()[1], expected(np.vander(X**0.5, 2)), rtol=1e-6)


def test_the_report():
    def model(x, height, rate, floor, drift, twin, spare):
        return decay(x, height, rate, floor) + drift * x + twin * x**2

    limits = ({"drift": 0.1}, None)
    fit = jaxtr.curve_fit(model, X, Y, [1, 1, 0, 1, 0, 1], SIGMA, bounds=limits, fixed=["twin"])
    text = " ".join(str(fit).split())
    assert f"height {fit.x[0]:.3f} ± {fit.stderr[0]:.3f}" in text
    assert "drift 0.1 on a bound twin 0 fixed spare 1 not determined" in text
    assert f"17 degrees of freedom, reduced {float(fit.chi_square) / 17:.4g}" in text
    correlation = fit.covariance[1, 2] / fit.stderr[1] / fit.stderr[2]
    assert (f"{correlation:+.3f} rate and floor" in text) == (abs(correlation) >= 0.7)
    assert "spare is not determined" in fit.message


def test_as_many_points_as_parameters_leave_the_noise_unknown():
    fit = jaxtr.curve_fit(lambda x, a, b: a * x + b, [0, 1], [1, 3])
    assert_allclose(fit.x, [2, 1])
    assert np.isposinf(fit.stderr).all() and "0 degrees" in str(fit)
    assert np.isposinf(fit.predict([0.5])[1]).all()


def spoiled(array, value):
    return np.where(np.arange(20) == 7, value, array)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"ydata": spoiled(Y, np.nan)}, r"ydata\[7\] is nan.*nan_policy"),
        ({"ydata": spoiled(CURVES, np.inf), "nan_policy": "omit"}, r"ydata\[0, 0, 7\] is inf"),
        ({"xdata": spoiled(X, np.nan)}, r"xdata\[7\] is nan"),
        ({"sigma": spoiled(SIGMA, 0)}, r"sigma\[7\] is zero"),
        ({"sigma": SIGMA[1:]}, r"sigma has shape \(19,\)"),
        ({"sigma": -MATRIX}, "positive definite"),
        ({"ydata": Y[1:]}, r"\(20,\).*\(19,\).*same length"),
        ({"xdata": X[:2], "ydata": Y[:2]}, r"fewer data points \(2\) than parameters"),
        ({"ydata": Y * np.nan, "nan_policy": "omit"}, r"fewer data points \(0\)"),
        ({"xdata": [], "ydata": []}, "no points"),
        ({"ydata": ["a"] * 20}, "must hold numbers"),
        ({"fixed": ["tau"]}, "no parameter 'tau', only height, rate, floor"),
        ({"weights": SIGMA}, "sigma=1 / weights"),
        ({"tolerance": 1}, "tolerance is not an option.*max_steps"),
        ({"nan_policy": "drop"}, "nan_policy must be"),
        ({"model": lambda x, a: np.exp(a * x)}, "jax.numpy"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_misuse(changes, words):
    with pytest.raises((ValueError, TypeError), match=words):
        jaxtr.curve_fit(**{"model": decay, "xdata": X, "ydata": Y} | changes)


def test_data_that_float32_cannot_hold():
    with jax.enable_x64(False):
        with pytest.warns(UserWarning, match="xdata loses.*Subtract an offset"):
            jaxtr.curve_fit(lambda x, a: a * x, 1.7e9 + 100 * X, Y)
        with pytest.warns(UserWarning, match="ydata loses"):
            jaxtr.curve_fit(lambda x, a: a * x, X, 1e7 + Y)


def test_scipys_keywords_and_positions():
    expected = scipy.optimize.curve_fit(decay, X, Y, full_output=True)
    habits = {"epsfcn": 1e-8, "diff_step": 1e-6, "verbose": 1, "full_output": True}
    values, _, details, message, code = jaxtr.curve_fit(f=decay, xdata=X, ydata=Y, **habits)
    assert code == 1 and "Converged" in message and details["nfev"] > 0
    assert_allclose(values, expected[0], rtol=1e-5)
    assert_allclose(details["fvec"], expected[2]["fvec"], atol=1e-6)
    fit = jaxtr.curve_fit(decay, X, Y, None, None, False, True, (0, [2, 9, 9]), "trf")
    assert fit.x[0] == 2


def test_a_failed_fit_warns_when_it_is_unpacked():
    fit = jaxtr.curve_fit(decay, X, Y, maxfev=1)
    with pytest.warns(UserWarning, match="did not converge.*max_steps") as caught:
        _, _ = fit
    assert caught[0].filename == __file__


@pytest.mark.slow
def test_a_folder_that_holds_absolute_errors_resumes(tmp_path, monkeypatch):
    with monkeypatch.context() as released:
        released.setattr(
            sys.modules["jaxtr._fitting.curve_fit"], "stored_errors", lambda _: "absolute"
        )
        jaxtr.curve_fit(decay, X, CURVES[0], checkpoint=tmp_path, chunk_size=2)
    min(tmp_path.glob("chunk*")).unlink()
    fit = jaxtr.curve_fit(decay, X, CURVES[0], checkpoint=tmp_path)
    for index in (0, 2):
        assert_as_scipy(fit.member(index), X, CURVES[0, index])
