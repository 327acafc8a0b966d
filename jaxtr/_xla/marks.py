"""Calls and scopes that the back ends know by their names. To XLA the names mean nothing."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

# The names of two `jit` calls that the kernel treats specially.
UNIT_TANGENTS, IS_IN_KERNEL = "jaxtr_unit_tangents", "jaxtr_is_in_kernel"
# The names of two scopes: around a barrier that is only for speed, and around the callbacks that
# work on a sparse matrix on the host.
SPEED_BARRIER, ON_HOST = "jaxtr_speed_barrier", "jaxtr_on_host"
# The scope around a solve's iterations, by which a profile tells them from its other loops.
ITERATIONS = "jaxtr_iterations"


def _marked(name: str, *static: int) -> Callable[[Callable], Callable[..., Array]]:
    """A decorator that makes a function a `jit` call of this name, with these static arguments."""

    def mark(function: Callable) -> Callable[..., Array]:
        function.__name__ = name
        return jax.jit(function, static_argnums=static)

    return mark


@_marked(UNIT_TANGENTS, 0, 1)
def unit_tangents(size: int, dtype: Any) -> Array:
    """The identity matrix. The kernel skips every product with one of its zeros."""
    return jnp.eye(size, dtype=dtype)


@_marked(IS_IN_KERNEL)
def is_in_kernel() -> Array:
    """A flag that is true where the kernel has compiled the program, and false under XLA."""
    return jnp.array(False)
