"""A solve leaves the interpreter's settings as it found them."""

import gc

import jax.numpy as jnp
import pytest

import jaxtr


@pytest.mark.parametrize("on", [True, False])
def test_the_cycle_collector_is_restored_even_if_compiling_fails(on):
    def fun(x):
        return jnp.sum(jnp.linalg.eigvals(jnp.outer(x, x)).real)

    (gc.enable if on else gc.disable)()
    try:
        with pytest.raises(ValueError, match="the kernel cannot take"):
            jaxtr.minimize(fun, jnp.ones(4), kernel=True)
        assert gc.isenabled() == on
    finally:
        gc.enable()
