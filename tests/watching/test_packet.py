"""A pytree comes through a packet unchanged."""

import chex
import jax
import jax.numpy as jnp
import numpy as np

from jaxtr._watching.packet import Packet


def test_every_kind_of_array_comes_back():
    dtypes = bool, np.int8, np.float16, jnp.bfloat16, np.float32, np.int64, np.complex128
    tree = [np.array([[1, 0, 3]]).astype(dtype) for dtype in dtypes]
    tree += [{"empty": np.zeros((0, 2)), "none": None, "scalar": np.array(np.pi - 1j)}]
    *back, key = jax.jit(Packet.of)([*tree, jax.random.key(7)]).unpacked()
    chex.assert_trees_all_equal(back, tree)
    chex.assert_trees_all_equal_shapes_and_dtypes(back, tree)
    assert key == jax.random.key(7)
