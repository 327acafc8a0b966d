"""The published methods: the paper's own numbers, and the safety of the default."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtr
from benchmarks.papers.tables import ZHAO_EXACT_ROWS, zhao_run
from jaxtr import Status, methods
from jaxtr.problems import CONIC, MORE_GARBOW_HILLSTROM, rosenbrock

pytestmark = pytest.mark.usefixtures("standard_promotion")

DENSE = ["conic_filter", "conic_bfgs", "quadratic_linesearch"]
LINEAR = ["simple_conic", "memoryless_filter"]
every_method = pytest.mark.parametrize("method", DENSE + LINEAR)

# Each is a function of `x` and `y` with its start. One compilation serves them all.
CASES = {
    "rosenbrock": (lambda x, y: rosenbrock(jnp.stack([x, y])), (-1.2, 1)),
    "tiny": (lambda x, y: 1e-12 * rosenbrock(jnp.stack([x, y])), (-1.2, 1)),
    "huge": (lambda x, y: 1e12 * rosenbrock(jnp.stack([x, y])), (-1.2, 1)),
    "lowered": (lambda x, y: rosenbrock(jnp.stack([x, y])) - 1000, (-1.2, 1)),
    "domain": (lambda x, y: x - jnp.log(x), (10, 1)),
    "solved": (lambda x, y: x**2, (0, 0)),
    "outside": (lambda x, y: jnp.log(x), (-1, 0)),
    "concave": (lambda x, y: -(x**2), (1, 0)),
    "linear": (lambda x, y: x, (0, 0)),
    "kink": (lambda x, y: jnp.abs(x - 1 / 3) + 0.1 * x, (2, 0)),
}
precisions = pytest.mark.parametrize(("dtype", "error"), [("float64", 1e-5), ("float32", 1e-3)])


def objective(point, case):
    return jax.lax.switch(case, [fun for fun, _ in CASES.values()], point["x"], point["y"])


@functools.cache
def solver(method):
    def solve(start, case, max_steps):
        point = {"x": start[0], "y": start[1]}
        return jaxtr.minimize(objective, point, (case,), method=method, max_steps=max_steps)

    return jax.jit(solve)


def solve(method, name, dtype="float64", max_steps=20_000):
    return solver(method)(np.array(CASES[name][1], dtype), list(CASES).index(name), max_steps)


@pytest.mark.parametrize("name", ZHAO_EXACT_ROWS)
def test_zhaos_rows_come_out_as_printed(name):
    method = methods.conic_filter(max_reach=None, ceiling=False)
    run = zhao_run(method, MORE_GARBOW_HILLSTROM[name])
    steps, value = ZHAO_EXACT_ROWS[name]
    assert run.steps == steps
    np.testing.assert_allclose(run.value, value, rtol=1e-3)


@pytest.mark.parametrize("problem", [MORE_GARBOW_HILLSTROM["gulf"], CONIC], ids=["gulf", "conic"])
def test_safeguarded_filter_reaches_the_minimum(problem):
    run = zhao_run("conic_filter", problem)
    assert run.passed
    assert run.value < 1e-6


convergent = pytest.mark.parametrize("name", ["rosenbrock", "tiny", "huge", "lowered", "domain"])


@precisions
@convergent
def test_the_memoryless_filter_nearly_always_converges(name, dtype, error):
    """It crawls to its end, where rounding decides a few runs in a hundred, through XLA too."""
    starts = CASES[name][1] + 1e-6 * np.random.default_rng(0).normal(size=(100, 2))
    run, case = solver("memoryless_filter"), list(CASES).index(name)
    results = [jax.device_get(run(start, case, 20_000)) for start in starts.astype(dtype)]
    assert results[0].fun.dtype == results[0].x["x"].dtype == dtype
    right = [r.success and max(abs(r.x["x"] - 1), abs(r.x["y"] - 1)) <= error for r in results]
    assert sum(right) >= 90


@pytest.mark.parametrize("method", [*DENSE, "simple_conic"])
@precisions
@convergent
def test_converges(method, name, dtype, error):
    result = solve(method, name, dtype)
    assert result.success
    assert result.fun.dtype == result.x["x"].dtype == dtype
    np.testing.assert_allclose([result.x["x"], result.x["y"]], 1, atol=error)


@every_method
@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize(
    ("name", "status", "steps"),
    [
        ("solved", Status.CONVERGED, 0),
        ("outside", Status.NON_FINITE, 0),
        ("concave", Status.UNBOUNDED, 500),
        ("linear", Status.UNBOUNDED, 500),
        ("kink", Status.STALLED, 2000),
    ],
)
def test_status(method, dtype, name, status, steps):
    result = solve(method, name, dtype)
    assert result.status == status
    assert result.nit <= steps


@every_method
def test_a_run_cut_short_returns_its_best_point(method):
    results = [solve(method, "rosenbrock", max_steps=steps) for steps in range(25)]
    assert all(result.status == Status.MAX_STEPS for result in results)
    assert np.all(np.diff([result.fun for result in results]) <= 0)
    assert results[-1].fun == pytest.approx(objective(results[-1].x, 0))


@every_method
def test_a_batch_survives_bad_members(method):
    starts = np.array([10, -1, 0.1, np.nan])
    result = jax.vmap(lambda x: jaxtr.minimize(lambda x: x - jnp.log(x), x, method=method))(starts)
    assert result.status.tolist() == [Status.CONVERGED, Status.NON_FINITE] * 2
    np.testing.assert_allclose(result.x[::2], 1)


def trace(method, size):
    def solve(x):
        return jaxtr.minimize(rosenbrock, x, method=method).x

    return jax.jit(solve).trace(jax.ShapeDtypeStruct((size,), float))


@pytest.mark.parametrize("method", DENSE)
def test_dense_methods_refuse_a_size_that_does_not_fit(method):
    with pytest.raises(ValueError, match=r"BFGS needs a 100000 × 100000 matrix"):
        trace(method, 100_000)


@pytest.mark.slow
@pytest.mark.parametrize("method", LINEAR)
def test_a_million_variables_take_a_few_vectors(method):
    memory = trace(method, 10**6).lower().compile().memory_analysis()
    assert memory.temp_size_in_bytes < 50 * 8 * 10**6


def test_refuses_bounds_and_bad_parameters():
    with pytest.raises(ValueError, match="cannot take bounds"):
        jaxtr.minimize(rosenbrock, np.zeros(2), method="conic_filter", bounds=(0, 1))
    with pytest.raises(ValueError, match="max_reach"):
        methods.simple_conic(max_reach=1.5)
    with pytest.raises(ValueError, match="threshold"):
        methods.conic_bfgs(threshold=2)
