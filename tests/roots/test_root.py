"""`root`, against roots that are known, and on equations that have none."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.special

import jaxtr
from jaxtr import Status

slow = pytest.mark.slow
DTYPES = [pytest.param(jnp.float32), pytest.param(jnp.float64, marks=slow)]


def polynomial(x, coefficients):
    return jnp.polyval(coefficients, x)


def powell(x):
    a, b, c, d = x
    return jnp.stack([a + 10 * b, c - d, (b - 2 * c) ** 2, (a - d) ** 2])


@pytest.mark.parametrize("dtype", DTYPES)
def test_polynomials_succeed_exactly_where_they_have_a_root(dtype):
    cases = [
        ([0, 1, 0, -2], 1, 2**0.5),
        ([0, 1, 0, -2], 1e8, 2**0.5),
        ([0, 1e-25, 0, -2e-25], 1, 2**0.5),
        ([0, 1e25, 0, -2e25], 1, 2**0.5),
        ([0, 0, 1, -1e9], 0, 1e9),
        ([-1, 0, 0, 1], 0, 1),  # The start is level.
        ([0, 1, 0, 0], 1, 0),
        ([1, 0, 0, 0], 1, 0),
        ([0, 1, 0, 1], 1, None),
        ([0, 1, 0, 1], 0, None),
        ([0, 1, 0, 1e-10], 1, None),
        ([0, 1e-20, 0, 1e-20], 1, None),
        ([0, 0, 0, 1], 1, None),
    ]
    coefficients, starts, roots = (np.array(each, dtype) for each in zip(*cases, strict=True))
    results = jax.vmap(lambda c, x0: jaxtr.root(polynomial, x0, (c,)))(coefficients, starts)
    exists, eps = ~np.isnan(roots), np.finfo(dtype).eps
    np.testing.assert_array_equal(results.status, np.where(exists, 0, Status.INFEASIBLE))
    np.testing.assert_allclose(results.x[exists], roots[exists], rtol=4 * eps, atol=eps)
    np.testing.assert_allclose(results.violation[~exists], coefficients[~exists, 3], rtol=1e-5)
    assert results.x.dtype == dtype and "Found no root" in results[8].message


@slow
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(
    ("fun", "x0"),
    [
        (jnp.exp, 0),
        (lambda x: 1 / x, 1),
        (jnp.tan, np.pi / 2),
        (lambda x: jnp.abs(x) + 1e-5, 1),
        (lambda x: (x - 1000) ** 2 + 0.01, 900),
        (lambda x: 2 + jnp.sin(1e4 * x), 1),
        (lambda x: x - 1.001 + 2 * (x > 1).astype(x.dtype), 2),
        (lambda x: jnp.stack([1e6 * (x[0] ** 2 - 2), x[1] ** 2 + 1]), [3, 1]),
        (lambda x: jnp.stack([x @ x - 1, (x[0] - 2.001) ** 2 + x[1] ** 2 - 1]), [3, 1]),
    ],
    ids=["exp", "reciprocal", "pole", "kink", "shifted", "ripple", "jump", "lopsided", "circles"],
)
def test_what_only_looks_like_a_root_is_no_success(fun, x0, dtype):
    result = jaxtr.root(fun, jnp.array(x0, dtype))
    is_a_root = fun is jnp.tan and abs(np.tan(float(result.x))) < 1e-5
    assert bool(result.success) == is_a_root
    assert result.success or result.status in (Status.STALLED, Status.INFEASIBLE)


@slow
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(
    ("fun", "x0", "root"),
    [
        (jnp.arctan, 10, 0),
        (jnp.log, 10, 1),
        (lambda x: (x - 1) ** 3, 3, 1),
        (lambda x: (x + 1e3) - 1e3 - 0.1, 1, 0.1),
        (powell, [3, -1, 0, 1], 0),
        (lambda x: powell(x - 1.1), [3, -1, 0, 1], 1.1),
        (lambda x: jnp.stack([x[0] ** 2, 10 * x[0] / (x[0] + 0.1) + 2 * x[1] ** 2]), [3, 1], 0),
        (lambda x: jnp.stack([1e10 * (x[0] ** 2 - 4), 1e-5 * (x[1] ** 3 - 4 * x[0])]), [1, 3], 2),
        (lambda x: jnp.stack([x - 1, x * x - 1, x**3 - 1]), 3, 1),
    ],
    ids=["arctan", "log", "triple", "noisy", "singular", "moved", "valley", "lopsided", "tall"],
)
def test_roots_that_defeat_a_plain_newton_step_or_test(fun, x0, root, dtype):
    result = jaxtr.root(fun, jnp.array(x0, dtype))
    assert result.success
    np.testing.assert_allclose(result.x, root, atol=10 * np.finfo(dtype).eps ** 0.4)


@slow
@pytest.mark.parametrize(
    "fun",
    [
        lambda x: jnp.stack([x @ x - 4, x[0] * x[1] - 1]),
        lambda x: jnp.stack([x.sum() - 1, 2 * x.sum() - 2]),
        lambda x: x @ x - 1,
    ],
    ids=["on a ridge", "redundant", "wide"],
)
def test_a_jacobian_that_is_singular_at_the_start(fun):
    result = jaxtr.root(fun, jnp.ones(2))
    assert result.success and np.abs(fun(result.x)).max() < 1e-14


@pytest.mark.parametrize("dtype", DTYPES)
def test_a_singular_system_is_not_solved_by_running_away(dtype):
    random = np.random.default_rng(0)
    matrices = random.normal(size=(8, 30, 29)) @ random.normal(size=(8, 29, 30)) / 30

    def solve(matrix, target):
        return jaxtr.root(lambda x: matrix @ x - target, jnp.zeros(30, dtype))

    for matrix in matrices:
        missing = np.linalg.svd(matrix)[0][:, -1]
        target = matrix @ random.normal(size=30)
        assert solve(matrix.astype(dtype), target.astype(dtype)).success
        assert not solve(matrix.astype(dtype), (target + missing).astype(dtype)).success


def test_inside_shard_map():
    mesh, spec = jax.make_mesh((1,), ("each",)), jax.P("each")
    cube_roots = jax.vmap(lambda cube: jaxtr.root(lambda x: x**3 - cube, 1.0).x)
    cubes = jax.device_put(jnp.array([8.0, 27.0]), jax.NamedSharding(mesh, spec))
    found = jax.shard_map(cube_roots, mesh=mesh, in_specs=spec, out_specs=spec)(cubes)
    np.testing.assert_allclose(found, [2, 3])


def test_pytrees_bounds_tol_and_aux():
    def fun(p, a):
        return {"circle": p["x"] ** 2 + p["y"] ** 2 - a, "line": p["x"] - p["y"]}, 2 * p["x"]

    def solve(lower, upper, tol):
        x0, bounds = {"x": -0.1, "y": 3.0}, (lower, upper)
        return jaxtr.root(fun, x0, (8.0,), bounds=bounds, tol=tol, has_aux=True)

    result = solve(-9.0, 0.0, 1e-9)
    assert result.success and result.violation <= 1e-9 and "Found a root" in repr(result)
    np.testing.assert_allclose([result.x["x"], result.x["y"], result.aux], [-2, -2, -4])
    assert solve(-9.0, 0.0, 0.1).nit < result.nit
    assert solve(0.0, 2.0, 1e-9).success
    result = solve(0.0, 1.0, 1e-9)
    assert result.status == Status.INFEASIBLE and result.violation == 6 and result.fun == 18


@slow
def test_a_tol_below_rounding_is_a_stall_that_says_so():
    result = jaxtr.root(lambda x: x * x - 2, jnp.float32(1), tol=1e-12)
    assert result.status == Status.STALLED and "looser tol" in result.message


@slow
def test_failures_are_statuses():
    assert "not finite at x0" in jaxtr.root(jnp.log, -1.0).message
    result = jaxtr.root(jnp.log, 100.0, max_steps=2)
    assert result.status == Status.MAX_STEPS and "max_steps" in result.message
    assert jaxtr.root(jnp.log, 100.0, callback=lambda _: True).status == Status.STOPPED


@slow
def test_many_starts_find_every_root(tmp_path):
    starts = jnp.exp(1j * np.linspace(0, 6, 24)) * 1.5
    results = jaxtr.multistart(lambda z: z**5 - 1, starts, root=True, checkpoint=tmp_path)
    found = np.sort(np.angle(results.distinct().x))
    np.testing.assert_allclose(found, 2 * np.pi * np.arange(-2, 3) / 5, atol=1e-12)
    assert "Found a root" in jaxtr.load(tmp_path)[0].message


@slow
@pytest.mark.parametrize("size", [3, 12, 80])
def test_random_equilibria_are_scipys_in_the_kernel_and_out(size):
    random = np.random.default_rng(size)
    weights, inputs = random.normal(size=(5, size, size)) / size, random.normal(size=(5, size))

    def fun(x, w, b):
        return jnp.tanh(w @ x + b) - x

    pairs = zip(weights, inputs, strict=True)
    expected = [scipy.optimize.root(fun, 0 * b, (w, b), tol=1e-13).x for w, b in pairs]
    for kernel in (True, False):
        results = jaxtr.multistart(fun, 0 * inputs, (weights, inputs), 0, root=True, kernel=kernel)
        assert results.success.all()
        np.testing.assert_allclose(results.x, expected, atol=1e-12)


@slow
def test_a_function_with_only_a_reverse_rule():
    @jax.custom_vjp
    def grow(x):
        return x * jnp.exp(x)

    grow.defvjp(lambda x: (grow(x), x), lambda x, g: (g * (1 + x) * jnp.exp(x),))
    x, slope = jax.value_and_grad(lambda a: jaxtr.root(lambda x: grow(x) - a, 0.0).x)(3.0)
    w = scipy.special.lambertw(3).real
    np.testing.assert_allclose([x, slope], [w, w / (3 * (1 + w))], rtol=1e-7)


@slow
def test_a_named_method_is_judged_as_a_root_too():
    def solve(c):
        return jaxtr.root(lambda x: x * x + c, 1.0, method="gauss_newton")

    assert solve(-2.0).success and solve(2.0).status == Status.INFEASIBLE


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"gtol": 1e-6}, TypeError, "Give tol"),
        ({"l1": 1.0}, TypeError, "root takes no l1"),
        ({"eq": jnp.sin}, TypeError, "every equation"),
        ({"tol": -1.0}, ValueError, "^tol must be"),
        ({"xtol": 1e-6}, TypeError, "xtol is not an option.* tol,"),
        ({"has_aux": True}, TypeError, "fun must return a pair"),
    ],
)
def test_misuse(options, error, words):
    with pytest.raises(error, match=words):
        jaxtr.root(jnp.sin, 1.0, **options)
