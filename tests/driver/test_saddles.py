"""A run that a ridge leads to a saddle must go on to a minimum, with a `gtol` too."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtr


def wells(u):
    """A saddle of height 1 at 0, and minima of height 0 at `±e₀`."""
    return (u[0] ** 2 - 1) ** 2 + jnp.sum(jnp.linspace(1, 3, u.size - 1) * (jnp.cosh(u[1:]) - 1))


def reflected(x):
    """Turns the ridge away from the axes, so that no entry of the gradient vanishes on it."""
    normal = np.cos(np.arange(x.size))
    return x - 2 * normal * (normal @ x) / (normal @ normal)


@pytest.mark.parametrize(("size", "bounds"), [(3, None), (40, (-9, 9)), (300, None)])
def test_a_slanted_ridge_is_left(size, bounds):
    starts = np.random.default_rng(size).uniform(-1, 1, (4, size))
    starts[:, 0] = [0, 0, 1e-10, 0]

    for start in starts:
        result = jaxtr.minimize(
            lambda x: wells(reflected(x)), reflected(start), bounds=bounds, gtol=1e-6
        )
        assert result.success and result.fun < 1e-9


def test_units_that_start_out_equal_are_parted():
    t = np.linspace(-2, 2, 40)

    def loss(weights):
        slopes, offsets, heights = weights.reshape(3, 6)
        fitted = jnp.tanh(t[:, None] * slopes[None] + offsets[None]) @ heights
        return (
            jnp.mean((fitted - np.tanh(t + 0.5) - np.tanh(2 * t)) ** 2) + 1e-5 * weights @ weights
        )

    result = jaxtr.minimize(loss, np.full(18, 0.3), gtol=1e-7)
    assert result.success
    assert np.linalg.eigvalsh(jax.jit(jax.hessian(loss))(result.x))[0] > -1e-6


def test_curvature_that_a_bound_blocks_is_no_saddle():
    def cliff(x):
        return jnp.sum(jnp.cosh(x[1:] - 1)) - x[0] ** 2

    result = jaxtr.minimize(cliff, np.array([0.5, 0.1, 0.3]), bounds=(-2, 2), gtol=1e-6)
    np.testing.assert_allclose(result.x, [2, 1, 1], atol=1e-5)
    assert result.success and result.nhev == 3
