"""`map_lanes` against `jax.vmap`."""

import chex
import jax
import jax.numpy as jnp
import numpy as np

from jaxtr._backends.xla.lanewise import Shared, map_lanes


def assorted(x, matrix):
    grid = x.reshape(4, 6)
    halved = jax.lax.while_loop(lambda v: v > 0.1, lambda v: v / 2, jnp.sum(x**2))
    return (
        jnp.einsum("ij,kj->ki", grid, matrix),
        jnp.einsum("ij,ij->i", grid, grid),
        jnp.concatenate([jnp.pad(grid.T[1:, ::2], 1).ravel(), matrix[0, ::-1]]),
        jax.lax.cond(x[0] > 0, lambda: halved * grid, lambda: jnp.ones((4, 6))),
        jnp.sort(x)[jnp.argmax(x)] * jnp.stack([*jnp.clip(x[:3], 0, 1)]),
        jax.nn.softplus(grid).max(axis=0) + jnp.prod(x),
        matrix.sum(),
        jnp.stack([jnp.all(x[:3] > -1), jnp.any(grid[:2, :2] > 1), jnp.any(x[:0] > 0)]),
        grid[:2, :3].min() * grid[0].prod(),
    )


def test_it_agrees_with_vmap():
    random = np.random.default_rng(0)
    x, matrix = random.normal(size=(24, 5)), jnp.asarray(random.normal(size=(3, 6)))
    mapped = jax.jit(lambda x: map_lanes(assorted, jnp.ones(5, bool), x, Shared(matrix)))(x)
    chex.assert_trees_all_close(mapped, jax.jit(jax.vmap(assorted, (-1, None), -1))(x, matrix))


def test_an_inactive_lane_keeps_no_loop_going():
    def count_down(x):
        return jax.lax.while_loop(lambda v: v > 0, lambda v: v - 1, x)

    ended = map_lanes(count_down, jnp.array([True, False]), jnp.array([3.0, 1e6]))
    np.testing.assert_array_equal(ended, [0, 1e6])
