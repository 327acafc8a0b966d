"""JAX's modes and transformations around a call, and derivatives that exist only in part."""

import gc
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxtr


def tilted(x):
    return jnp.exp(x) - 2 * x


def largest_eigenvalue(x):
    """The matrix has the eigenvalues exp(x) − 2x and −1."""
    return jnp.max(jnp.linalg.eigvals(jnp.array([[tilted(x), x], [0, -1]])).real)


@jax.custom_jvp
def rule_on_host(x):
    return tilted(x)


@rule_on_host.defjvp
def _(x, dx):
    slope = jax.pure_callback(lambda x: np.exp(x) - 2, x[0], x[0], vmap_method="sequential")
    return rule_on_host(*x), slope * dx[0]


@pytest.mark.parametrize("fun", [largest_eigenvalue, rule_on_host])
def test_auto_uses_the_derivatives_that_exist(fun):
    result = jaxtr.minimize(fun, 0.0)
    assert result.success
    assert_allclose(result.x, np.log(2), rtol=1e-7)


@pytest.mark.skipif("jax_custom_vjp3" not in jax.config.values, reason="needs the flag")
def test_the_new_form_of_custom_vjp():
    before = jax.config.values["jax_custom_vjp3"]
    jax.config.update("jax_custom_vjp3", True)
    try:
        fun = jax.custom_vjp(tilted)
        fun.defvjp(lambda x: (tilted(x), x), lambda x, bar: (bar * (jnp.exp(x) - 2),))
        result = jaxtr.minimize(fun, 0.0)
    finally:
        jax.config.update("jax_custom_vjp3", before)
    assert result.success
    assert_allclose(result.x, np.log(2), rtol=1e-7)


@pytest.mark.parametrize("precision", [None, "high"])
def test_products_keep_their_precision_in_a_batch_for_a_tpu(precision):
    def solve(x):
        return jaxtr.minimize(lambda x: jnp.dot(x, jnp.sinh(x), precision=precision), x).x

    traced = jax.jit(jax.vmap(solve)).trace(np.ones((8, 100), np.float32))
    lines = traced.lower(lowering_platforms=("tpu",)).as_text().splitlines()
    found = {tuple(re.findall(r"\bHIGH\w*", line)[:1]) for line in lines if "dot_general" in line}
    assert found == {("HIGHEST",), ((precision or "highest").upper(),)}


@pytest.mark.parametrize("lanes", [1, 4])
def test_each_member_draws_from_its_own_rbg_key(lanes):
    keys = jax.random.split(jax.random.key(0, impl="rbg"), 6)

    def fun(x, key):
        return (x - jax.random.normal(key)) ** 2

    results = jax.vmap(lambda key: jaxtr.minimize(fun, 0.0, (key,), lanes=lanes))(keys)
    assert_allclose(results.x, [jax.random.normal(key) for key in keys])


def test_a_collective_over_the_batch_is_explained():
    def solve(a):
        return jaxtr.minimize(lambda x: jax.lax.pmean((x - a) ** 2, "batch"), 0.0).x

    with pytest.raises(ValueError, match=r"pmean.*'batch'.*solved apart"):
        jax.vmap(solve, axis_name="batch")(jnp.arange(3.0))


def test_no_tracer_leaks():
    def solution(a):
        return jaxtr.minimize(lambda x: jnp.exp(x) - a * jax.nn.relu(x), 1.0, bounds=(0, a)).x

    # JAX collects garbage after each trace, and would walk through all that earlier tests left.
    gc.freeze()
    with jax.checking_leaks():
        slopes = jax.jit(jax.vmap(jax.grad(solution)))(jnp.array([2.0, 4.0]))
    gc.unfreeze()
    assert_allclose(slopes, [0.5, 0.25])


@pytest.mark.parametrize("solve", [jaxtr.minimize, jaxtr.multistart])
def test_a_history_under_debug_nans(solve):
    with jax.debug_nans():
        result = solve(lambda x: jnp.sum(tilted(x)), np.zeros(1), history=True)
    assert_allclose(result.x, np.log(2))
    assert np.all(np.isfinite(result.history.value[..., : result.nit.item()]))


@pytest.mark.slow
def test_a_solve_inside_an_objective():
    def inner(a):
        return jaxtr.minimize(lambda x: jnp.exp(x) - a * x, 0.0).x

    assert_allclose(jaxtr.minimize(lambda a: (inner(a) - 1) ** 2, 2.0).x, np.e)


@pytest.mark.parametrize("platform", ["cpu", "tpu"])
def test_single_steps_ask_for_full_precision_except_on_a_cpu(platform):
    def fun(x):
        return jnp.dot(x, jnp.sinh(x))

    solver, optimizer = jaxtr.Solver(fun, method="conic_lbfgs"), jaxtr.as_optax("conic_lbfgs")

    def steps(x, state):
        given = {"value": 1.0, "grad": x, "value_fn": fun}
        return solver.step(state), optimizer.update(x, optimizer.init(x), x, **given)[0]

    x = np.ones(100)
    traced = jax.jit(steps).trace(x, jax.eval_shape(solver.init, x))
    lines = traced.lower(lowering_platforms=(platform,)).as_text().splitlines()
    assert {"HIGHEST" in line for line in lines if "dot_general" in line} == {platform == "tpu"}


def test_a_cpu_is_not_asked_for_the_precision_that_it_has_anyway():
    def solve(x):
        return jaxtr.minimize(lambda x: jnp.dot(x, jnp.sinh(x)), x, kernel=False).x

    text = jax.jit(solve).trace(np.ones(100)).lower(lowering_platforms=("cpu",)).as_text()
    assert "dot_general" in text and "HIGHEST" not in text
