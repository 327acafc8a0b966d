"""Finding out how far JAX can differentiate a function, and what to do where it cannot."""

from collections.abc import Callable
from typing import Literal

import jax
import jax.numpy as jnp
from jax import Array

Function = Callable[[Array], Array]
Mode = Literal["reverse", "forward", "differences"]

# What JAX raises for a derivative that it does not have.
MISSING = (TypeError, ValueError, NotImplementedError, AssertionError)


def _traces(function: Callable, x: Array) -> bool:
    try:
        jax.eval_shape(function, x)
    except MISSING:
        return False
    return True


def first_derivative_mode(function: Function, x: Array) -> Mode:
    """The best way to get the gradient of a function."""
    if _traces(jax.grad(lambda x: jnp.sum(function(x))), x):
        return "reverse"
    return "forward" if _traces(lambda x: jax.jvp(function, (x,), (x,)), x) else "differences"


def differentiable_order(function: Function, x: Array) -> int:
    """How many derivatives, up to three, JAX can take of a function that has a gradient."""

    def product(x: Array) -> Array:
        return jax.linearize(jax.grad(lambda x: jnp.sum(function(x))), x)[1](x)

    if not _traces(jax.vmap(product), x[None]):
        return 1
    return 3 if _traces(lambda x: jax.jvp(product, (x,), (x,)), x) else 2


def with_gradient(
    function: Function, mode: Mode, eps: float, bounds: tuple[Array, Array] | None
) -> Function:
    """The same function, made fit for reverse mode by way of its whole Jacobian."""
    if mode == "reverse":
        return function

    def differences(x: Array) -> Array:
        reach = eps ** (1 / 3) * jnp.maximum(jnp.abs(x), 1)
        ahead, behind = x + reach, x - reach
        if bounds is not None:
            ahead, behind = jnp.minimum(ahead, bounds[1]), jnp.maximum(behind, bounds[0])

        def column(index: Array) -> Array:
            rise = function(x.at[index].set(ahead[index])) - function(
                x.at[index].set(behind[index])
            )
            return jnp.where(ahead[index] > behind[index], rise / (ahead - behind)[index], 0)

        return jax.lax.map(column, jnp.arange(x.size)).T

    jacobian = jax.jacfwd(function) if mode == "forward" else differences

    @jax.custom_jvp
    def wrapped(x: Array) -> Array:
        return function(x)

    wrapped.defjvp(lambda x, dx: (function(*x), jacobian(*x) @ dx[0]))
    return wrapped
