"""Outside `jit`, a later stage is compiled when a solve first needs it, with the same results."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtr

NEAR, SADDLE = np.array([0.9, 0.3, 0.2]), np.array([0.0, 0.3, 0.2])


def wells(x, depth):
    return (x[0] ** 2 - 1) ** 2 + depth * jnp.sum(jnp.cosh(x[1:]))


def solo(x0, **options):
    return jaxtr.minimize(wells, x0, (np.float64(2),), gtol=1e-8, **options)


def batch(x0):
    return jaxtr.multistart(wells, jnp.stack([NEAR, x0]), (np.float64(2),), gtol=1e-8)[1]


@pytest.mark.parametrize("solve", [solo, batch])
def test_the_second_stage_waits_until_it_is_needed(solve, compilations):
    def programs():
        return sum("solve" in name for name in compilations)

    jax.clear_caches()
    assert solve(NEAR).nhev == NEAR.size
    assert programs() == 1
    for _ in range(2):
        escaped = solve(SADDLE)
        assert programs() == 2
    np.testing.assert_allclose(np.abs(escaped.x), [1, 0, 0], atol=1e-7)
    chex.assert_trees_all_close(escaped, jax.jit(solve)(SADDLE), atol=1e-12)


def test_a_run_with_no_steps_left_is_not_handed_on(compilations):
    jax.clear_caches()
    assert solo(SADDLE, max_steps=2).status == jaxtr.Status.MAX_STEPS
    assert sum("solve" in name for name in compilations) == 1


def test_one_callback_and_one_history_span_both_stages():
    seen = []
    result = solo(SADDLE, history=True, max_steps=50, callback=lambda step: seen.append(step.nit))
    assert result.nhev > 0
    assert seen == list(range(1, result.nit + 1))
    assert np.sum(np.isfinite(result.history.value)) == len(seen)
