"""With `data`, a solve works on samples, and answers for all the rows."""

import warnings
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jaxtr
from jaxtr import Status
from jaxtr._api.options import check
from jaxtr._calls.reading import read
from jaxtr._driver.stage import Stage
from jaxtr.methods._newton import Choice

ROWS = 9001


def table(rows=ROWS, columns=3, seed=0):
    """A noisy linear law, sorted by its outcome."""
    random = np.random.default_rng(seed)
    inputs = random.normal(size=(rows, columns))
    targets = inputs @ np.linspace(-1, 2, columns) + random.normal(size=rows)
    order = np.argsort(targets)
    return inputs[order], targets[order]


DATA, ZEROS = table(), np.zeros(3)


def misfit(weights, batch):
    return batch[0] @ weights - batch[1]


def loss(weights, batch):
    return jnp.mean(misfit(weights, batch) ** 2)


def best(data):
    return np.linalg.lstsq(*data)[0]


def assert_describes_all_rows(result, data=DATA):
    value, grad = jax.value_and_grad(loss)(result.x, data)
    assert_allclose(result.fun, value, rtol=1e-12)
    assert_allclose(result.grad, grad, atol=1e-12)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_answer_is_that_of_all_the_rows(dtype):
    data, eps = [each.astype(dtype) for each in DATA], np.finfo(dtype).eps
    result = jaxtr.minimize(loss, ZEROS.astype(dtype), data=data)
    assert result.success and result.x.dtype == dtype
    assert_allclose(result.x, best(DATA), atol=20 * eps)
    assert_allclose(result.fun, loss(best(DATA), DATA), rtol=4 * eps)


def test_a_mean_of_very_many_batches_keeps_its_digits():
    values = np.random.default_rng(0).normal(3, 1, 200_000).astype(np.float32)
    fun = lambda x, batch: jnp.mean((x - batch) ** 2)  # noqa: E731
    result = jaxtr.minimize(fun, np.float32(0), data=values, batch_size=4)
    assert result.success
    assert_allclose(result.fun, values.var(dtype=float), rtol=3e-7)


@pytest.mark.parametrize("columns", [3, pytest.param(20, marks=pytest.mark.slow)])
def test_least_squares_with_its_errors(columns):
    data = table(columns=columns)
    result = jaxtr.least_squares(misfit, np.zeros(columns), data=data, errors=True)
    squares = np.sum(misfit(best(data), data) ** 2)
    assert result.success
    assert_allclose(result.x, best(data), atol=1e-12)
    assert_allclose(result.fun, squares / 2, rtol=1e-12)
    covariance = np.linalg.inv(data[0].T @ data[0]) * squares / (ROWS - columns)
    assert_allclose(result.covariance, covariance, atol=1e-14)


@pytest.mark.slow
def test_a_robust_loss_within_bounds():
    options = {"loss": "soft_l1", "bounds": (-0.5, 1.5)}
    theirs = scipy.optimize.least_squares(misfit, ZEROS, args=(DATA,), ftol=1e-15, **options)
    result = jaxtr.least_squares(misfit, ZEROS, data=DATA, **options)
    assert result.success
    assert_allclose(result.x, theirs.x, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    "method",
    [
        "self_scaled",
        "memoryless_filter",
        jaxtr.methods.conic_newton(dense=False),
        jaxtr.methods.gauss_newton(dense=False),
    ],
    ids=["self_scaled", "published", "newton", "gauss_newton"],
)
def test_a_named_method(method):
    result = jaxtr.least_squares(misfit, ZEROS, data=DATA, method=method, gtol=1e-6)
    assert result.success
    assert_allclose(result.x, best(DATA), atol=1e-9)


@pytest.mark.slow
def test_constraints_are_given_no_batch():
    result = jaxtr.minimize(loss, ZEROS, data=DATA, eq=lambda weights: weights[0])
    assert result.success
    assert_allclose(result.x[1:], best((DATA[0][:, 1:], DATA[1])), atol=1e-8)


def test_no_batch_is_larger_than_asked_and_the_sample_grows():
    lengths, samples = set(), []

    def fun(weights, batch, scale):
        lengths.add(len(batch[1]))
        return scale * loss(weights, batch)

    options = {"method": "conic_lbfgs", "callback": lambda step: samples.append(step.rows)}
    result = jaxtr.minimize(fun, ZEROS, (2.0,), data=DATA, batch_size=500, gtol=1e-7, **options)
    assert result.success and lengths == {500, 1}
    assert samples == sorted(samples) and samples[0] == 2500 and samples[-1] == ROWS


def test_a_constant_in_each_row_does_not_change_when_the_sample_grows():
    inputs, targets = table(columns=30)
    inputs = inputs * np.logspace(-0.5, 0, 30)

    def fun(weights, batch):
        return loss(weights, batch) + jnp.mean(batch[2])

    def samples(offsets):
        seen, data = [], (inputs, targets, offsets)
        options = {"batch_size": 250, "method": "conic_lbfgs", "max_steps": 40, "x_scale": 1.0}
        jaxtr.minimize(
            fun, np.zeros(30), data=data, callback=lambda s: seen.append(s.rows), **options
        )
        return seen

    offsets = np.random.default_rng(0).normal(size=ROWS)
    assert samples(100 * offsets) == samples(-100 * offsets) == samples(0 * offsets)
    assert len(set(samples(offsets))) > 2


def test_a_run_that_is_cut_off_on_a_sample_reports_all_the_rows():
    solve = lambda x0, **more: jaxtr.minimize(loss, x0, data=DATA, method="conic_lbfgs", **more)  # noqa: E731
    for steps in (0, 3):
        result = solve(ZEROS, max_steps=steps)
        assert result.status == Status.MAX_STEPS and "warm_start=result" in result.message
        assert_describes_all_rows(result)
    assert result.fun < loss(ZEROS, DATA) / 2
    # From near the answer, steps on a sample can only lead away from it.
    near = best(DATA) + 1e-4
    assert_allclose(solve(near, max_steps=3).x, near)


def test_a_stopped_run_goes_on_with_its_sample():
    samples = []

    def stop(step):
        samples.append(step.rows)
        return step.rows > 4000

    options = {"data": DATA, "method": "conic_lbfgs", "callback": stop}
    first = jaxtr.minimize(loss, ZEROS, **options)
    assert first.status == Status.STOPPED and samples[0] < 4000 < samples[-1] < ROWS
    assert_describes_all_rows(first)
    second = jaxtr.minimize(loss, first.x, warm_start=first, **options)
    assert second.nit == 1 and samples[-1] == samples[-2]


def test_a_start_that_suits_the_first_sample_is_no_success():
    values = np.zeros(ROWS)
    values[-1] = ROWS
    result = jaxtr.minimize(
        lambda x, batch: jnp.mean((x - batch) ** 2), 0.0, data=values, gtol=1e-9
    )
    assert result.success
    assert_allclose(result.x, 1)


def test_a_row_that_the_sample_lacks_still_limits_the_domain():
    """The sample's minimum is at 1, where that row's logarithm is not finite."""
    floors = np.zeros(ROWS)
    floors[-1] = 3

    def fun(x, batch):
        return jnp.mean(x - jnp.log(x - batch))

    result = jaxtr.minimize(fun, 5.0, data=floors)
    slope = lambda x: np.mean(1 - 1 / (x - floors))  # noqa: E731
    assert result.success
    assert_allclose(result.x, scipy.optimize.brentq(slope, 3 + 1e-9, 5), rtol=1e-9)


def test_a_stage_that_ends_on_a_sample_cannot_succeed():
    """The first stage has one step, which reaches the sample's minimum."""

    @dataclass(frozen=True)
    class Brief(Choice):
        def choose(self, problem):
            newton = jaxtr.methods.conic_newton(dense=True, horizon=False, correction=False)
            return Stage(newton, 1), Stage.of(newton)

    result = jaxtr.minimize(loss, best(DATA) + 0.01, data=DATA, method=Brief(), gtol=1e-9)
    assert result.success
    assert_allclose(result.x, best(DATA), atol=1e-9)


def test_no_result_lies_above_the_start():
    """The last row outweighs the others, and is on a plateau at their minimum."""
    weights = np.zeros(ROWS)
    weights[-1] = 100 * ROWS

    def fun(x, batch):
        return jnp.mean((x - 5) ** 2 - batch * jnp.exp(-4 * x**2))

    for steps in (*range(1, 40, 3), 1000):
        result = jaxtr.minimize(fun, 0.0, data=weights, max_steps=steps)
        assert result.fun <= fun(0.0, weights) + 1e-12
    assert result.success


def test_a_gradient_that_is_nan_in_a_late_row():
    values = np.ones(ROWS)
    values[-1] = 0

    def fun(x, batch):
        return jnp.mean(x @ x + jnp.sqrt(batch * (1 + x @ x)))

    assert jaxtr.minimize(fun, np.ones(300), data=values).status == Status.NON_FINITE


def test_a_result_that_would_depend_on_the_batches_gets_a_warning():
    with pytest.warns(UserWarning, match="mean over a batch"):
        read(*check(lambda w, b: jnp.sum(misfit(w, b) ** 2), ZEROS, data=DATA))
    with pytest.warns(UserWarning, match="change with the length"):
        read(*check(lambda w, b: misfit(w, b) / len(b[1]), ZEROS, data=DATA, loss="linear"))
    with warnings.catch_warnings(action="error"):
        read(*check(jax.jit(loss), ZEROS, data=DATA))
        read(*check(misfit, ZEROS, data=jax.tree.map(np.ndarray.tolist, DATA), loss="linear"))


@pytest.mark.parametrize("row", [0, ROWS - 1])
def test_a_gap_in_any_row_is_reported_at_once(row):
    targets = np.ma.masked_array(DATA[1], np.arange(ROWS) == row)
    result = jaxtr.minimize(loss, ZEROS, data=(DATA[0], targets))
    assert result.status == Status.NON_FINITE and result.nit == 0 and "data" in result.message


def test_ten_times_the_rows_compile_no_more_and_hold_no_more(compilations):
    counts, held = [], []
    for rows in (10_240, 102_400):
        data, before = jax.device_put(table(rows)), len(compilations)
        solve = jax.jit(lambda data: jaxtr.minimize(loss, ZEROS, data=data, method="conic_lbfgs"))
        compiled = solve.lower(data).compile()
        assert compiled(data).success
        counts.append(len(compilations) - before)
        held.append(compiled.memory_analysis().temp_size_in_bytes)
    assert counts[1] <= counts[0] and held[1] < held[0] + 102_400


@pytest.mark.slow
def test_derivatives_in_the_data_and_in_args():
    inputs, targets = DATA

    def solved(weight, targets):
        fun = lambda x, batch, weight: loss(x, batch) + weight * x @ x  # noqa: E731
        return jaxtr.minimize(fun, ZEROS, (weight,), data=(inputs, targets)).x[0]

    def exact(weight, targets):
        return jnp.linalg.solve(inputs.T @ inputs + ROWS * weight * jnp.eye(3), targets @ inputs)[0]

    for ours, true in zip(
        *(jax.grad(f, (0, 1))(0.3, targets) for f in (solved, exact)), strict=True
    ):
        assert_allclose(ours, true, atol=1e-12)
    assert_allclose(*(jax.hessian(f)(0.3, targets) for f in (solved, exact)))


def test_a_batch_of_data_sets():
    sets = jax.tree.map(lambda *each: np.stack(each), DATA, table(seed=1))
    results = jax.vmap(lambda data: jaxtr.minimize(loss, ZEROS, data=data))(sets)
    assert_allclose(results.x, [best(DATA), best(table(seed=1))], atol=1e-12)


def test_aux_is_joined_if_it_has_rows_and_averaged_if_not():
    def fun(weights, batch):
        aux = {"each": misfit(weights, batch), "mean": batch[0].mean(axis=0)}
        return loss(weights, batch), aux | {"key": jax.random.key(1), "count": jnp.int32(7)}

    result = jaxtr.minimize(fun, ZEROS, data=DATA, has_aux=True)
    assert result.aux["key"] == jax.random.key(1) and result.aux["count"].dtype == np.int32
    assert_allclose(result.aux["each"], misfit(result.x, DATA), atol=1e-12)
    assert_allclose(result.aux["mean"], DATA[0].mean(axis=0), atol=1e-12)


def test_a_table_and_lists():
    frame = pd.DataFrame({"name": "row", "a": DATA[0][:, 0], "y": DATA[1]})
    slope = best((DATA[0][:, :1], DATA[1]))[0]
    for data in (frame, frame[["a", "y"]].to_dict("list")):
        result = jaxtr.minimize(lambda w, b: jnp.mean((w * b["a"] - b["y"]) ** 2), 0.0, data=data)
        assert_allclose(result.x, slope)


@pytest.mark.slow
def test_step_by_step():
    solver = jaxtr.Solver(lambda w, b: (loss(w, b), b[1].mean()), data=DATA, has_aux=True)
    state = solver.init(ZEROS)
    while not state.done:
        state = solver.step(state)
    result = solver.result(state)
    assert result.success
    assert_allclose(result.x, best(DATA), atol=1e-12)
    assert_allclose(result.aux, DATA[1].mean())


@pytest.mark.slow
def test_many_starts_with_a_checkpoint(tmp_path):
    for _ in range(2):
        results = jaxtr.multistart(loss, np.eye(3), data=DATA, checkpoint=tmp_path)
        assert_allclose(results.x, [best(DATA)] * 3, atol=1e-12)
    with pytest.raises(ValueError, match="args"):
        jaxtr.multistart(loss, np.eye(3), data=table(seed=1), checkpoint=tmp_path)
