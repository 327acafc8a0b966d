"""What is drawn is what happened."""

import subprocess
import sys
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import jaxtr
from jaxtr import StepOutcome, plot
from tests.hopping.landscapes import STARTS, rastrigin


def valley(x, floor):
    return 100 * (x["v"] - x["u"] ** 2) ** 2 + (1 - x["u"]) ** 2 + floor


@pytest.fixture(scope="module")
def result():
    return jaxtr.minimize(valley, {"u": -1.2, "v": 1.0}, (-5.0,), gtol=1e-6, history=True)


@pytest.fixture
def ax():
    ax = Figure().subplots()
    yield ax
    ax.figure.draw_without_rendering()


def lines(ax):
    return {line.get_label(): line.get_xydata() for line in ax.lines}


def test_convergence(result, ax):
    history = result.history.trimmed()
    assert plot.convergence(result, ax) is ax
    drawn = lines(ax)
    np.testing.assert_allclose(drawn["value"][:5, 1], history.value[:5] + 5)
    np.testing.assert_allclose(drawn["reference"][:5, 1], history.reference[:5] + 5)
    np.testing.assert_array_equal(drawn["radius"][:, 1], history.radius)
    plot.convergence(result, ax, minimum=-6, label="again")
    assert lines(ax).keys() - drawn.keys() == {"again"}
    np.testing.assert_allclose(lines(ax)["again"][:, 1], history.value + 6)


def test_path(result, ax):
    outcome = result.history.outcome.at[2].set(StepOutcome.REJECTED)
    result = replace(result, history=replace(result.history, outcome=outcome))
    history = result.history.trimmed()
    assert plot.path(result, valley, (-5.0,), ax, limits=(-9, 9)) is ax
    drawn = lines(ax)
    np.testing.assert_allclose(drawn["path"][[0, -1]], [[-1.2, 1], [1, 1]], atol=1e-5)
    rejected = history.outcome == StepOutcome.REJECTED
    np.testing.assert_array_equal(drawn["rejected"], history.trial[rejected])
    first = ax.patches[0]
    np.testing.assert_allclose([first.width, first.height], 2 * history.semi_axes[0])


def test_misuse(result):
    with pytest.raises(ValueError, match="history=True"):
        plot.convergence(replace(result, history=None))
    with pytest.raises(ValueError, match="has 3"):
        plot.path(replace(result, x=np.zeros(3)))
    with pytest.raises(ValueError, match="same problems"):
        plot.performance_profile({"a": [1, 2], "b": [1]})


def test_basins(ax):
    starts = np.array([[-1.1, 1], [1.1, 1], [-0.9, 2], [np.inf, 0]])
    results = jaxtr.multistart(lambda x: (x[0] ** 2 - 1) ** 2 + jnp.cosh(x[1]), starts)
    assert plot.basins(results, starts, ax) is ax
    found, failed, minima = ax.collections
    left, right, left_again = found.get_facecolors().tolist()
    assert left == left_again != right and len(failed.get_offsets()) == 1
    np.testing.assert_allclose(sorted(minima.get_offsets().tolist()), [[-1, 0], [1, 0]], atol=1e-7)


def test_performance_profile(ax):
    costs = {"a": [1, 6, np.inf, np.inf], "b": [2, 2, 0, np.nan], "c": [np.inf] * 4}
    assert plot.performance_profile(costs, ax) is ax
    drawn = lines(ax)
    np.testing.assert_allclose(drawn["a"], [[1, 0.25], [3, 0.5], [6, 0.5]])
    np.testing.assert_allclose(drawn["b"], [[1, 0.5], [2, 0.75], [6, 0.75]])
    np.testing.assert_allclose(drawn["c"], [[1, 0], [6, 0]])


def test_matplotlib_is_optional():
    script = "import sys; sys.modules['matplotlib'] = None; import jaxtr; print('ok'); jaxtr.plot"
    process = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert process.stdout.strip() == "ok" and "jaxtr[plot]" in process.stderr


def test_a_fit_with_its_band_and_residuals():
    x, sigma = np.arange(8.0), np.full(8, 0.5)
    y = np.where(x == 3, np.nan, 2 * x + np.cos(5 * x))
    fit = jaxtr.curve_fit(lambda x, a, b: a * x + b, x, y, None, sigma, True, nan_policy="omit")
    ax = jaxtr.plot.fit(fit)
    grid, curve = ax.lines[0].get_data()
    assert_allclose(curve, np.polyval(np.asarray(fit.x), grid))
    band = ax.collections[0].get_paths()[0].vertices
    assert_allclose(np.ptp(band[band[:, 0] == 0, 1]) / 2, 1.96 * fit.stderr[1], rtol=1e-4)
    residuals = np.delete(y - np.polyval(np.asarray(fit.x), x), 3) / 0.5
    assert_allclose(ax.child_axes[-1].lines[0].get_ydata(), residuals)


@pytest.mark.slow
def test_a_model_that_ties_its_points_together_is_drawn_at_them():
    x = np.arange(8.0)
    fit = jaxtr.curve_fit(lambda x, a: a * jnp.cumsum(x), x, x**2)
    assert_allclose(jaxtr.plot.fit(fit).lines[0].get_ydata(), fit.x[0] * np.cumsum(x))


def test_each_walk_ends_at_its_result_and_the_lowest_are_counted(ax):
    results = jaxtr.basin_hopping(rastrigin, STARTS, hops=60)
    plot.walks(results, ax)
    ends = [line.get_xydata()[-1] for line in ax.lines]
    assert_allclose(ends, np.c_[results.nfev, results.fun])
    reached = results.distinct("fun").counts[0]
    assert sum(line.get_color() == "C3" for line in ax.lines) == reached
    assert f"{reached} of 6 reached" in ax.get_legend().get_texts()[0].get_text()
    assert len(plot.walks(results.best(), Figure().subplots()).lines) == 1


def test_walks_needs_a_search(result):
    with pytest.raises(ValueError, match="basin_hopping"):
        plot.walks(result)
