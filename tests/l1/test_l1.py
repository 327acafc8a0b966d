"""An L1 term, against coordinate descent and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtr
from jaxtr import Status
from jaxtr._records.algebra import Algebra
from jaxtr._tracing.narrowing import narrowed

slow = pytest.mark.slow


def regression(rows, size, dtype=np.float64, seed=0):
    random = np.random.default_rng(seed)
    x = random.normal(size=(rows, size)) + 0.5 * random.normal(size=(rows, 1))
    y = x[:, :4] @ np.array([2, -3, 1, -0.5]) + 0.3 * random.normal(size=rows)
    return x.astype(dtype), y.astype(dtype)


def loss(w, x, y):
    return jnp.mean((x @ w - y) ** 2) / 2


def descended(x, y, l1, lower=-np.inf, upper=np.inf):
    """The lasso by coordinate descent."""
    x, rest, w = np.float64(x), np.array(y, np.float64), np.zeros(x.shape[1])
    while True:
        before = w.copy()
        for j, (column, weight) in enumerate(zip(x.T, np.broadcast_to(l1, w.shape), strict=True)):
            rest += w[j] * column
            pull, weight = column @ rest, len(y) * weight
            w[j] = np.clip(
                (pull - np.clip(pull, -weight, weight)) / (column @ column), lower, upper
            )
            rest -= w[j] * column
        if np.abs(w - before).max() < 1e-13:
            return w


def assert_is(result, expected):
    assert np.all(result.success)
    np.testing.assert_array_equal(np.asarray(result.x) == 0, expected == 0)
    np.testing.assert_allclose(result.x, expected, atol=10 * np.finfo(result.x.dtype).eps ** 0.5)


@pytest.mark.parametrize(
    ("rows", "size", "dtype"),
    [
        (30, 6, np.float32),
        pytest.param(30, 6, np.float64, marks=slow),
        pytest.param(20, 60, np.float32, marks=slow),
        pytest.param(100, 1000, np.float64, marks=slow),
        pytest.param(100, 1000, np.float32, marks=slow),
        pytest.param(2000, 60, np.float64, marks=slow),
    ],
)
def test_a_path_under_vmap_is_that_of_coordinate_descent(rows, size, dtype):
    x, y = regression(rows, size, dtype)
    weights = np.array([10, 1, 0.2, 0.03, 0.003 if rows > size else 0.02], dtype)
    path = jax.vmap(lambda l1: jaxtr.minimize(loss, jnp.zeros(size, dtype), (x, y), l1=l1))(weights)
    expected = np.array([descended(x, y, l1) for l1 in weights])
    assert_is(path, expected)
    values = [loss(w, *map(np.float64, (x, y))) for w in expected]
    np.testing.assert_allclose(path.fun, values + weights * np.abs(expected).sum(1), rtol=1e-5)


@slow
def test_a_path_under_scan_is_shorter_for_its_warm_starts():
    x, y = regression(40, 80)
    weights = np.geomspace(1, 0.05, 12)

    def step(w, l1):
        result = jaxtr.minimize(loss, w, (x, y), l1=l1, gtol=1e-10)
        return result.x, result

    path = jax.lax.scan(step, jnp.zeros(80), weights)[1]
    assert_is(path, np.array([descended(x, y, l1) for l1 in weights]))
    assert path.nit[-1] < step(jnp.zeros(80), weights[-1])[1].nit


@slow
@pytest.mark.parametrize("shape", [(30, 8), (100, 1000)])
def test_bounds_and_starts_on_the_wrong_side(shape):
    x, y = regression(*shape)
    for lower, upper in [(0.0, np.inf), (-1.0, 1.0), (0.01, 1.5)][: 3 if shape[1] < 10 else 2]:
        for start in (0.0, 1.0, -1.0):
            x0, bounds = np.full(shape[1], start), (lower, upper)
            result = jaxtr.minimize(loss, x0, (x, y), l1=0.2, bounds=bounds)
            assert_is(result, descended(x, y, 0.2, lower, upper))


@slow
@pytest.mark.parametrize("shape", [(30, 8), (100, 1000)])
def test_a_leaf_that_is_left_out_has_no_penalty(shape):
    x, y = regression(*shape)
    weights = np.linspace(0.1, 0.4, shape[1])
    start = {"bias": 0.0, "w": jnp.zeros(shape[1])}
    result = jaxtr.least_squares(
        lambda p: x @ p["w"] + p["bias"] - y - 5, start, l1={"w": len(y) * weights}
    )
    expected = descended(x - x.mean(0), y - y.mean(), weights)
    assert result.success and np.array_equal(result.x["w"] == 0, expected == 0)
    np.testing.assert_allclose(result.x["w"], expected, atol=1e-7)
    np.testing.assert_allclose(result.x["bias"], 5 + np.mean(y - x @ expected), atol=1e-7)


@slow
@pytest.mark.parametrize("method", ["conic_newton", "conic_lbfgs", "self_scaled", "gauss_newton"])
def test_each_method_that_takes_bounds_takes_it(method):
    x, y = regression(10, 20)
    result = jaxtr.least_squares(lambda w: x @ w - y, jnp.ones(20), l1=2.0, method=method)
    assert_is(result, descended(x, y, 0.2))


@slow
def test_units_change_nothing():
    x, y = regression(30, 8, np.float32)
    expected = descended(x, y, 0.2)
    for unit, worth in np.array([(1e-8, 1), (1e8, 1e-12), (1, 1e15)], np.float32):

        def scaled(w, unit, worth):
            return worth * loss(w / unit, x, y)

        l1 = np.float32(0.2) * worth / unit
        result = jaxtr.minimize(scaled, np.zeros(8, np.float32), (unit, worth), l1=l1)
        assert result.success and np.array_equal(result.x == 0, expected == 0)
        np.testing.assert_allclose(result.x / unit, expected, atol=1e-3)


@slow
def test_with_data_in_batches():
    x, y = regression(6000, 20)
    result = jaxtr.minimize(
        lambda w, b: loss(w, *b), jnp.zeros(20), data=(x, y), l1=0.1, batch_size=500
    )
    assert_is(result, descended(x, y, 0.1))
    result = jaxtr.least_squares(
        lambda w, b: b[0] @ w - b[1], jnp.zeros(20), data=(x, y), l1=600, batch_size=500
    )
    assert_is(result, descended(x, y, 0.1))


@slow
@pytest.mark.parametrize("squares", [False, True])
def test_a_sparse_problem_meets_the_subgradient_conditions(squares):
    signal = np.sin(np.linspace(0, 20, 400))

    def residuals(w):
        return jnp.concatenate([w - signal, 3 * jnp.diff(w)])

    def value(w):
        return jnp.sum(residuals(w) ** 2) / 2

    solve, fun = (jaxtr.least_squares, residuals) if squares else (jaxtr.minimize, value)
    result = solve(fun, jnp.zeros(400), l1=0.5, sparsity=True)
    slopes, zero = jax.grad(value)(result.x), result.x == 0
    assert result.success and result._algebra in (Algebra.SPARSE, Algebra.BANDED)
    assert 50 < zero.sum() < 350 and np.abs(slopes[zero]).max() <= 0.5
    np.testing.assert_allclose(slopes[~zero], -0.5 * np.sign(result.x[~zero]), atol=1e-8)


def test_derivatives_of_a_soft_threshold():
    def solve(a, l1, lower):
        result = jaxtr.minimize(
            lambda x: jnp.sum((x - a) ** 2) / 2, jnp.ones(3), l1=l1, bounds=(lower, None)
        )
        return jnp.append(result.x, result.fun)

    in_a, in_l1, in_lower = jax.jacobian(solve, (0, 1, 2))(jnp.array([3.0, 0.5, -9.0]), 1.0, -2.0)
    np.testing.assert_allclose(in_a, [[1, 0, 0], [0, 0, 0], [0, 0, 0], [1, 0.5, -7]], atol=1e-12)
    np.testing.assert_allclose(in_l1, [-1, 0, 0, 4], atol=1e-12)
    np.testing.assert_allclose(in_lower, [0, 0, 1, 6], atol=1e-12)


@slow
@pytest.mark.parametrize("shape", [(20, 40), (100, 1000)])
@pytest.mark.parametrize("squares", [False, True])
def test_derivatives_of_a_lasso_are_those_on_its_support(shape, squares):
    x, y = regression(*shape)
    weights, start = np.cos(np.arange(shape[1])), jnp.zeros(shape[1])

    def score(l1, y):
        if squares:
            return jaxtr.least_squares(lambda w: x @ w - y, start, l1=len(y) * l1).x @ weights
        return jaxtr.minimize(loss, start, (x, y), l1=l1).x @ weights

    in_l1, in_y = jax.grad(score, (0, 1))(0.1, y)
    w = descended(x, y, 0.1)
    pulled = np.linalg.solve(x[:, w != 0].T @ x[:, w != 0], weights[w != 0])
    np.testing.assert_allclose(in_l1, -len(y) * pulled @ np.sign(w[w != 0]), rtol=1e-6)
    np.testing.assert_allclose(in_y, x[:, w != 0] @ pulled, atol=1e-7)


@slow
def test_starts_steps_and_hops_take_it_too():
    def wells(x):
        return (x[0] ** 2 - 1) ** 2 + (x[1] - 0.1) ** 2

    starts, depth = np.array([[1.5, 1.0], [-1.5, -1.0]]), np.roots([4, 0, -4, 0.5]).max()
    assert_is(jaxtr.multistart(wells, starts, l1=0.5), np.array([[depth, 0], [-depth, 0]]))
    best = jaxtr.basin_hopping(wells, starts, hops=5, l1=0.5).best()
    assert_is(best, np.array([np.sign(best.x[0]) * depth, 0]))
    solver = jaxtr.Solver(wells, l1=0.5)
    state = jax.lax.fori_loop(0, 40, lambda _, s: solver.step(s), solver.init(starts[0]))
    assert_is(solver.result(state), np.array([depth, 0]))


@slow
def test_a_point_whose_zero_should_move_is_not_certified():
    result = jaxtr.minimize(lambda x: (x - 3) ** 2, 0.0, l1=1.0, max_steps=0)
    assert result.status == Status.MAX_STEPS and result.optimality == 5 and result.grad == -6


@slow
def test_a_lasso_written_with_abs_points_to_it():
    x, y = regression(30, 20)
    result = jaxtr.minimize(lambda w: loss(w, x, y) + 0.2 * jnp.abs(w).sum(), jnp.ones(20))
    assert not result.success and "l1=" in result.message


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"l1": -1.0}, ValueError, "not negative.*-1"),
        ({"l1": {"w": [1, np.nan]}}, ValueError, r"x0\['w'\] it holds nan"),
        ({"l1": np.inf}, ValueError, "finite"),
        ({"l1": True}, TypeError, "real numbers"),
        ({"l1": "big"}, ValueError, "l1 does not fit"),
        ({"l1": {"v": 1.0}}, ValueError, "no key 'v'"),
        ({"l1": np.ones(3)}, ValueError, "l1 does not fit"),
        ({"l1": 1.0, "errors": True}, ValueError, "biased"),
        ({"l1": 1.0, "eq": lambda p: p["w"].sum()}, ValueError, "only with bounds"),
        ({"l1": 1.0, "method": "conic_bfgs"}, ValueError, "l1"),
    ],
)
def test_misuse(options, error, words):
    with pytest.raises(error, match=words):
        jaxtr.minimize(lambda p: p["w"] @ p["w"], {"w": jnp.ones(2)}, **options)


def test_misuse_elsewhere():
    with pytest.raises(TypeError, match="complex"):
        jaxtr.minimize(lambda z: jnp.abs(z) ** 2, 1j, l1=1.0)
    with pytest.raises(TypeError, match="least_squares"):
        jaxtr.curve_fit(lambda t, a: a * t, np.ones(3), np.ones(3), l1=1.0)
    with pytest.raises(ValueError, match="not negative"):
        jax.jit(lambda x0: jaxtr.minimize(jnp.square, x0, l1=-1.0))(1.0)


@slow
def test_a_traced_weight_that_is_wrong_fails_alone():
    solve = jax.vmap(lambda l1: jaxtr.minimize(lambda x: (x - 3) ** 2, 0.0, l1=l1))
    results = solve(jnp.array([1, -1, jnp.nan]))
    assert results.status.tolist() == [0, Status.NON_FINITE, Status.NON_FINITE]
    assert "l1" in results[1].message


@pytest.mark.parametrize("count", [1, 3])
def test_narrowing_keeps_the_value_of_any_product(count):
    random = np.random.default_rng(count)
    a, b = random.normal(size=(5, 6)), random.normal(size=(12, 4))

    def fun(x):
        matrix, vector = x[:12].reshape(6, 2), -x[12:] / 3
        moved = a @ matrix, jax.jit(jnp.dot)(vector, b), (matrix.T @ a.T).sum()
        return *moved, jnp.cos(vector) @ b, jnp.broadcast_to(x[0], 6) @ a.T, (1 / (x[:6] + 1)) @ a.T

    masks = np.array([random.permutation(24) < count for _ in range(30)], float)
    points = masks * random.normal(size=masks.shape)
    found = jax.jit(jax.vmap(lambda mask, x: narrowed(fun, mask, count)(x)))(masks, points)
    for own, expected in zip(found, jax.vmap(fun)(points), strict=True):
        np.testing.assert_allclose(own, expected, atol=1e-12)
