"""Solves through the kernel: the answers of XLA, however they are called."""

import re
from functools import partial

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtr
from jaxtr._backends.kernel.cpu import launch, machine, plans
from jaxtr.problems import HS71, rosenbrock

STARTS = np.random.default_rng(0).uniform(-2, 2, (301, 2))
TIMES = np.linspace(0, 3, 30)


def ran_on(result):
    return re.search(r"ran on +(.*)", repr(result))[1]


def decay(t, height, rate, floor):
    return height * jnp.exp(-rate * t) + floor


def chain(x):
    return x[1:, 0] - x[:-1, 0] - 0.1 * jnp.tanh(x[:-1, 1]), x[0, :1]


NOISY = 2 * np.exp(-TIMES) + np.random.default_rng(0).normal(0, 0.01, 30)
PATHS = {
    "Newton": partial(jaxtr.minimize, rosenbrock, np.linspace(-1, 0, 5), gtol=1e-9),
    "bounds": partial(jaxtr.minimize, rosenbrock, np.zeros(30), bounds=(-1, 0.7), gtol=1e-9),
    "dense": partial(jaxtr.minimize, rosenbrock, np.zeros(20), method="conic_newton", errors=True),
    "fit": lambda **k: jaxtr.curve_fit(decay, TIMES, NOISY, bounds=(0, 9), **k).result,
    "wide fit": partial(
        jaxtr.least_squares,
        lambda p: jnp.cos(TIMES[:, None] * np.arange(18)[None]) @ jnp.sinh(p) - NOISY,
        np.zeros(18),
        errors=True,
    ),
    "constraints": partial(
        jaxtr.minimize, HS71.fun, HS71.x0, (), "auto", HS71.bounds, HS71.eq, HS71.ineq, errors=True
    ),
    "band": partial(
        jaxtr.minimize, lambda x: jnp.sum((x - 1) ** 2), np.zeros((60, 2)), eq=chain, gtol=1e-9
    ),
}


@pytest.mark.parametrize(
    "path",
    [
        "Newton",
        "fit",
        *(pytest.param(p, marks=pytest.mark.slow) for p in PATHS if p not in ("Newton", "fit")),
    ],
)
def test_each_path_gives_the_answer_of_xla(path):
    ours, plain = PATHS[path](kernel=True), PATHS[path](kernel=False)
    assert (ran_on(ours), ran_on(plain)) == ("one kernel", "XLA")
    assert ours.success and plain.success
    np.testing.assert_allclose(ours.x, plain.x, 1e-6, 1e-8)
    chex.assert_trees_all_close(ours.stderr, plain.stderr, rtol=1e-5, atol=1e-9)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_a_member_does_not_depend_on_its_lane_its_neighbours_or_the_threads(dtype, monkeypatch):
    def solved(starts, cores):
        monkeypatch.setattr(machine, "cores", lambda: cores)
        jax.clear_caches()
        results = jax.vmap(partial(jaxtr.minimize, rosenbrock, kernel=True))(starts)
        return np.column_stack([results.x, results.fun, results.nit, results.status])

    starts = np.tile(STARTS, (4, 1)).astype(dtype)
    starts[7] = np.nan
    order = np.random.default_rng(0).permutation(len(starts))
    whole = solved(starts, 1)
    np.testing.assert_array_equal(
        whole[:, -1] == jaxtr.Status.CONVERGED, np.arange(len(starts)) != 7
    )
    np.testing.assert_array_equal(solved(starts[order], 4), whole[order])
    np.testing.assert_array_equal(solved(starts[9:10], 1), whole[9:10])


def test_inside_a_scan_and_under_grad():
    def root(a):
        return jaxtr.minimize(lambda x: jnp.exp(x) - a * x, 0.0, kernel=True).x

    def total(a):
        return jax.lax.scan(
            lambda s, k: (s + jnp.sum(jax.vmap(root)(k * a)), None), 0.0, jnp.arange(1.0, 4)
        )[0]

    a = jnp.linspace(1, 2, 500)
    value, slopes = jax.jit(jax.value_and_grad(total))(a)
    np.testing.assert_allclose(value, np.sum(np.log(6 * a**3)))
    np.testing.assert_allclose(slopes, 3 / a)


def with_eigenvalues(x):
    values = jnp.linalg.eigvals(jax.lax.stop_gradient(jnp.diag(x)))
    return jnp.sum((x - 1) ** 2) + 0 * jnp.sum(values.real)


def test_what_the_kernel_cannot_take_is_named_with_its_line():
    line = with_eigenvalues.__code__.co_firstlineno + 1
    with pytest.raises(ValueError, match=rf"primitive eig, .* \S*test_solves.py:{line} "):
        jaxtr.minimize(with_eigenvalues, np.zeros(2), method="conic_lbfgs", kernel=True)
    result = jaxtr.minimize(with_eigenvalues, np.zeros(2), method="conic_lbfgs")
    assert result.success and ran_on(result) == "XLA"


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (partial(jaxtr.minimize, jnp.square, 1.0, kernel="yes"), "must be 'auto', True or False"),
        (partial(jaxtr.minimize, jnp.square, 1.0, kernel=True, progress=True), "call Python"),
        (partial(jaxtr.Solver, jnp.square, kernel=True), "one step at a time"),
        (partial(jaxtr.minimize, jnp.square, jnp.bfloat16(1), kernel=True), "bfloat16"),
    ],
)
def test_insisting_in_vain(call, words):
    with pytest.raises((ValueError, TypeError), match=words):
        call()


def test_auto_leaves_large_products_to_xla():
    def lowered(rows):
        def loss(w, data):
            return jnp.sum(jnp.tanh(data @ w) ** 2)

        solve = jax.jit(lambda *a: jaxtr.minimize(loss, a[0], a[1:], "conic_lbfgs").x)
        return solve.lower(np.ones((rows, rows)), np.ones((rows, rows))).as_text()

    assert plans.TARGET in lowered(5)
    assert plans.TARGET not in lowered(300)


def test_an_exported_solve_is_portable():
    solve = jax.jit(
        jax.vmap(lambda x: jaxtr.minimize(rosenbrock, x, (), "conic_lbfgs", kernel=True).x)
    )
    exported = jax.export.export(solve)(STARTS[:3])
    assert "custom_call" not in exported.mlir_module()
    np.testing.assert_allclose(exported.call(STARTS[:3]), solve(STARTS[:3]), 1e-6)


@pytest.mark.slow
def test_the_code_does_not_grow_with_the_data(monkeypatch):
    lengths, printed = [], launch.printed
    monkeypatch.setattr(
        launch, "printed", lambda *a: lengths.append(printed(*a).count("\n")) or printed(*a)
    )
    for points in (2**15, 2**21):
        t = np.linspace(0, 3, points)
        result = jaxtr.least_squares(
            lambda p, t: decay(t, *p) - jnp.exp(-t), np.ones(3), (t,), kernel=True
        )
        np.testing.assert_allclose(result.x, [1, 1, 0], atol=1e-9)
    assert lengths[1] <= 1.1 * lengths[0]


def test_a_later_stage_is_compiled_only_when_a_member_reaches_it():
    solve = jax.jit(jax.vmap(partial(jaxtr.minimize, lambda x: rosenbrock(x) / 7, gtol=1e-6)))
    before = set(plans._codes)

    def compiled():
        return [
            plans._codes[each].library is not None for each in plans._codes if each not in before
        ]

    assert solve(np.full((2, 3), 0.9)).success.all() and compiled() == [True, False]
    # A start that is a minimum already is checked by Newton's method.
    assert solve(np.ones((2, 3))).success.all() and compiled() == [True, True]
