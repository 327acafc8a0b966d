"""A solve's functions, in terms of the parameters that are being differentiated."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtr._calls.program import Operands, Program
from jaxtr._implicit.differences import Limits, by_differences
from jaxtr._implicit.tangents import substitute
from jaxtr._inputs.layout import Layout

Parameters = dict[int, Array]
"""The captured values that are being differentiated, by their place among all of them."""


def with_parameters(operands: Operands, parameters: Parameters) -> Operands:
    """The operands, with these parameters in their places among the captured values."""
    return operands._replace(captured=substitute(operands.captured, parameters))


def differentiable_in(
    function: Callable[[Array, Operands], Array], program: Program, operands: Operands
) -> Callable[[Array, Parameters], Array]:
    """A scalar `function(z, operands)` as a function of `z` and the parameters.

    It has second derivatives: by differences, if JAX has none for the program.
    """

    def bound(z: Array, parameters: Parameters, operands: Operands) -> Array:
        return function(z, with_parameters(operands, parameters))

    def differenced(z: Array, parameters: Parameters) -> Array:
        layout = Layout(jax.tree.map(placeholder, (z, parameters)))
        point = layout.flatten((z, parameters))
        lower, upper = (
            jnp.full_like(point, side * jnp.inf).at[: limit.size].set(limit)
            for side, limit in zip((-1, 1), operands.box or (z[:0], z[:0]), strict=True)
        )
        captured = substitute(operands.captured, lax.stop_gradient(parameters))
        constants = lax.stop_gradient(operands._replace(captured={}))._replace(captured=captured)

        def flat(point: Array, constants: Operands) -> Array:
            z, parameters = layout.unflatten(point)
            return bound(z, parameters, constants).astype(point.dtype)

        floor = jnp.ones_like(point).at[: operands.start.size].set(operands.floor)
        limits = Limits((lower, upper), floor)
        return by_differences(flat, point, constants, limits, program.eps).astype(z.dtype)

    return differenced if program.order < 2 else lambda z, values: bound(z, values, operands)


def placeholder(leaf: Array) -> Any:
    """Zeros shaped like a leaf. They take no memory and hold no tracer, so may outlive a trace."""
    return np.broadcast_to(np.zeros((), leaf.dtype), leaf.shape)
