"""`warm_start`, on Hock and Schittkowski's problem 71 with a right-hand side that moves."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtr
from jaxtr.problems import HS71

START = np.asarray(HS71.x0, float)


@jax.jit
def solve(x0, shift, warm_start=None):
    return jaxtr.minimize(
        HS71.fun,
        x0,
        bounds=HS71.bounds,
        eq=lambda x: {"sphere": HS71.eq(x) - shift},
        ineq=HS71.ineq,
        gtol=1e-8,
        x_scale=np.array([1.0, 4, 4, 2]),
        warm_start=warm_start,
    )


@pytest.mark.slow
def test_it_is_carried_through_a_scan_in_few_steps():
    def tick(last, shift):
        result = solve(last.x, shift, last)
        return result, result

    shifts = np.linspace(0, 1, 11)
    _, warm = jax.lax.scan(tick, solve(START, shifts[0]), shifts)

    assert np.all(warm.success) and warm.nit[0] <= 1 and np.max(warm.nit) <= 4
    for shift, result in zip(shifts, warm, strict=True):
        cold = solve(START, shift)
        assert result.nit < cold.nit
        np.testing.assert_allclose(result.x, cold.x, atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("size", [0, 1, 1e6, 1e100, np.inf, np.nan])
@pytest.mark.parametrize("barrier", [0, 1e-30, 1e30, np.nan])
def test_a_poor_one_costs_only_steps(size, barrier):
    good, random = solve(START, 0.0), np.random.default_rng(0)
    for x0 in (START, good.x, np.array([1.0, 5, 4, 1.5])):
        wrong = jax.tree.map(lambda own: size * random.normal(size=own.shape), good.multipliers)
        poor = replace(good, multipliers=wrong, _barrier=jnp.full_like(good.fun, barrier))

        result = solve(x0, 0.0, poor)

        assert result.success
        np.testing.assert_allclose(result.fun, HS71.minimum, rtol=1e-7)


@pytest.mark.slow
def test_a_run_that_it_leads_astray_starts_over_without_it():
    """At zero the constraint has no slope, and only a cold start moves away from the bound."""

    def run(**options):
        flat = lambda x: jnp.maximum(x - 0.005, 0) - 1  # noqa: E731
        return jaxtr.minimize(jnp.square, 0.0, bounds=(0.0, 9.0), eq=flat, **options)

    cold = run()
    warm = run(warm_start=cold)

    assert warm.success and warm.nit > cold.nit
    np.testing.assert_allclose(warm.x, 1.005)


@pytest.mark.slow
def test_a_run_that_ends_in_rounding_is_not_taken_for_a_failure():
    t = np.linspace(0, 1, 20)

    def run(x0, **options):
        rough = lambda x: jnp.sum((x - t) ** 2) + 99 * jnp.sum(jnp.diff(x) ** 2)  # noqa: E731
        return jaxtr.minimize(rough, x0, eq=lambda x: x[0] + x[-1] - 0.3, **options)

    cold = run(t)
    warm = run(cold.x, warm_start=cold)

    assert warm.success and warm.nit <= 2


@pytest.mark.slow
def test_it_keeps_as_far_from_a_bound_as_a_cold_start_if_it_has_to():
    def run(**options):
        def fun(x):
            return (x - 1) ** 2 - jnp.log(1 - jnp.exp(-(x**2)))

        return jaxtr.minimize(fun, 0.0, bounds=(0.0, 5.0), ineq=lambda x: 1 - x, **options)

    warm = run(warm_start=run())

    assert warm.success
    np.testing.assert_allclose(warm.x, 1)


def test_misuse_is_named():
    earlier = solve(START, 0.0)
    run = lambda warm: jaxtr.minimize(HS71.fun, START, eq=HS71.eq, warm_start=warm)  # noqa: E731

    with pytest.raises(TypeError, match=r"must be the Result.*x0"):
        run(earlier.x)
    with pytest.raises(ValueError, match="1 multipliers for ineq, but this problem has 0"):
        run(earlier)
    with pytest.raises(ValueError, match="a batch of 2"):
        run(jax.tree.map(lambda leaf: np.stack([leaf, leaf]), earlier))
