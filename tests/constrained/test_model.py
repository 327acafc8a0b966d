"""What a caller is promised of a constrained solve, on Hock and Schittkowski's problem 71."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtr
from jaxtr import Status
from jaxtr._constrained.composite import composite_step
from jaxtr.problems import HS71


@pytest.mark.slow
def test_the_result_meets_the_first_order_conditions_and_no_call_leaves_the_bounds():
    seen = []

    def fun(x):
        jax.debug.callback(seen.append, x)
        return HS71.fun(x)

    result = jaxtr.minimize(fun, HS71.x0, bounds=HS71.bounds, eq=HS71.eq, ineq=HS71.ineq, gtol=1e-9)

    x, multipliers = result.x, result.multipliers
    normals = np.vstack([jax.jacobian(part)(x) for part in (HS71.eq, HS71.ineq)])
    forces = np.hstack([multipliers.eq, multipliers.ineq]) @ normals
    stationarity = jax.grad(HS71.fun)(x) - forces - multipliers.lower + multipliers.upper
    optimality = max(abs(stationarity).max(), abs(multipliers.ineq * HS71.ineq(x)).max())
    assert result.success and optimality <= 1e-9
    np.testing.assert_allclose(result.optimality, optimality, atol=1e-13)
    violation = max(abs(HS71.eq(x)).max(), -HS71.ineq(x).min())
    np.testing.assert_allclose(result.violation, violation, atol=1e-13)
    np.testing.assert_allclose(result.fun, HS71.minimum, rtol=1e-8)
    assert x[0] == 1 and multipliers.lower[0] > 0 and multipliers.ineq > 0
    assert np.min(seen) >= 1 and np.max(seen) <= 5
    assert result.nfev == len(seen)


@pytest.mark.slow
def test_members_of_a_batch_of_pytrees_differ_in_their_active_sets_and_in_feasibility():
    def project(target, least):
        return jaxtr.minimize(
            lambda p: jnp.sum((p["u"] - target) ** 2) + p["v"] ** 2,
            {"u": jnp.zeros(2), "v": 0.0},
            bounds=(-1.0, 1.0),
            ineq=lambda p: {"sum": jnp.sum(p["u"]) - least},
        )

    targets = jnp.array([[0.5, 0.2], [0.0, 0.0], [3.0, 0.0], [0.0, 0.0]])
    result = jax.vmap(project)(targets, jnp.array([0.0, 1.0, 0.0, 3.0]))

    np.testing.assert_array_equal(result.status, 3 * [Status.CONVERGED] + [Status.INFEASIBLE])
    np.testing.assert_allclose(result.x["u"][:3], [[0.5, 0.2], [0.5, 0.5], [1, 0]], atol=1e-9)
    np.testing.assert_allclose(result.multipliers.ineq["sum"][:3], [0, 1, 0], atol=1e-9)
    np.testing.assert_allclose(result.multipliers.upper["u"][:3, 0], [0, 0, 4], atol=1e-9)


def test_a_constraint_with_no_second_derivative_is_solved_by_gradients():
    eq = jax.custom_vjp(HS71.eq)
    eq.defvjp(lambda x: (HS71.eq(x), x), lambda x, weight: (2 * x * jnp.sum(weight),))

    result = jaxtr.minimize(HS71.fun, HS71.x0, bounds=HS71.bounds, eq=eq, ineq=HS71.ineq)

    assert result.success and result.nhev == 0
    np.testing.assert_allclose(result.fun, HS71.minimum, rtol=1e-8)


def test_a_step_of_nan_ends_the_run(monkeypatch):
    def broken(*inputs):
        step = composite_step(*inputs)
        return step._replace(vector=jnp.nan * step.vector, length=jnp.nan * step.length)

    monkeypatch.setattr("jaxtr._constrained.barrier.composite_step", broken)
    monkeypatch.setattr("jaxtr._constrained.direct.LEAST_INSIDE", 2)
    result = jaxtr.minimize(lambda x: jnp.cosh(x).sum(), jnp.ones(3), eq=lambda x: x[0] ** 5 - 2)
    assert result.status == Status.STALLED and result.nit < 5
