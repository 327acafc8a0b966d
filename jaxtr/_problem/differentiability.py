"""Finding out how far JAX can differentiate a function, and what to do where it cannot."""

from collections.abc import Callable
from typing import Any, Literal

import jax
import jax.numpy as jnp
from jax import Array

from jaxtr._problem.problem import Function
from jaxtr._tracing import bodies, costs, kinds, survey
from jaxtr._xla.settings import solver_settings

Mode = Literal["reverse", "forward", "differences"]


def _traced(function: Callable, x: Array) -> Any:
    """The jaxpr of a derivative, or `None` if JAX cannot take it."""
    try:
        jaxpr = bodies.bare(jax.make_jaxpr(function)(x))
    except Exception:  # JAX and the rules of other libraries raise all kinds for a missing one.
        return None
    return None if survey.holds(jaxpr, kinds.cannot_run) else jaxpr


def first_derivative(function: Function, x: Array, by_rows: bool = False) -> tuple[Mode, float]:
    """Choose the mode for a function's gradient or, if `by_rows`, for its whole Jacobian.

    Also return the cost of the reverse-mode derivative, since a custom rule may do far more than
    its function. In the other modes the cost is given as zero.
    """
    reverse = jax.jacrev(function) if by_rows else jax.grad(lambda x: jnp.sum(function(x)))
    if (jaxpr := _traced(reverse, x)) is not None:
        return "reverse", costs.cost(jaxpr)
    return "differences" if _traced(jax.jacfwd(function), x) is None else "forward", 0


def differentiable_order(function: Function, x: Array) -> int:
    """How many derivatives, up to three, JAX can take of a function that has a gradient."""

    grad = jax.grad(lambda x: jnp.sum(function(x)))

    def curving(x: Array) -> Array:
        return jax.jvp(grad, (x,), (x,))[1]

    if _traced(jax.vmap(lambda x: jax.linearize(grad, x)[1](x)), x[None]) is None:
        return 1
    return 2 if _traced(lambda x: jax.jvp(curving, (x,), (x,)), x) is None else 3


def with_gradient(
    function: Function,
    mode: Mode,
    eps: float,
    bounds: tuple[Array, Array] | None,
    floor: Array | float = 1.0,
) -> Function:
    """Give `function` a rule for reverse mode, which forms its whole Jacobian in this `mode`.

    Differences are central, stay within `bounds`, and take `floor` as the least size of a variable.
    """
    if mode == "reverse":
        return function

    def differences(x: Array) -> Array:
        reach = eps ** (1 / 3) * jnp.maximum(jnp.abs(x), floor)
        ahead, behind = x + reach, x - reach
        if bounds is not None:
            ahead, behind = jnp.minimum(ahead, bounds[1]), jnp.maximum(behind, bounds[0])

        def column(index: Array) -> Array:
            higher = function(x.at[index].set(ahead[index]))
            rise = higher - function(x.at[index].set(behind[index]))
            return jnp.where(ahead[index] > behind[index], rise / (ahead - behind)[index], 0)

        return jax.lax.map(column, jnp.arange(x.size)).T

    jacobian = jax.jacfwd(function) if mode == "forward" else differences

    @jax.custom_jvp
    def wrapped(x: Array) -> Array:
        return function(x)

    @wrapped.defjvp
    @solver_settings()
    def _(x: tuple[Array], dx: tuple[Array]) -> tuple[Array, Array]:
        return function(*x), jacobian(*x) @ dx[0]

    return wrapped
