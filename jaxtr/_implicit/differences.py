"""Second derivatives, by differences of gradients, for a function that has none."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtr._implicit.tangents import perturbed, symmetric_map
from jaxtr._linalg.vectors import dot, max_norm
from jaxtr._problem.differentiability import Mode, first_derivative, with_gradient
from jaxtr._xla.settings import solver_settings


class Limits(NamedTuple):
    """For each entry of a point: its bounds, and the size to assume if it is near zero."""

    box: tuple[Array, Array]
    floor: Array


def _relative_step(mode: Mode, eps: float) -> float:
    """The length of a difference's step, relative to the size of the point."""
    # Longer than is best for one difference, so that a difference of differences has digits left.
    return (eps ** (2 / 3) if mode == "differences" else eps) ** (1 / 4)


def product_noise(mode: Mode, eps: float) -> float:
    """The relative rounding error of a Hessian-vector product by differences."""
    return _relative_step(mode, eps) ** 3


def by_differences(
    function: Callable[[Array, Any], Array],
    point: Array,
    constants: Any,
    limits: Limits,
    eps: float,
) -> Array:
    """The scalar `function(point, constants)`, with derivatives of any order in `point`.

    They work in forward and in reverse mode, and stay inside the box unless it is what moves.
    """
    mode = first_derivative(lambda point: function(point, constants), point)[0]

    @jax.custom_jvp
    def value(point: Array, constants: Any, limits: Limits) -> Array:
        return function(point, constants)

    @jax.custom_jvp
    def gradient(point: Array, constants: Any, limits: Limits) -> Array:
        return jax.grad(with_gradient(lambda p: function(p, constants), mode, eps, *limits))(point)

    @solver_settings()
    def value_rule(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
        return value(*primals), dot(gradient(*primals), _direction(tangents))

    @solver_settings()
    def gradient_rule(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
        point, constants, limits = primals
        box, floor = limits

        def product(vector: Array) -> Array:
            # A variable at or near zero must not shrink the whole step into rounding.
            typical = jnp.maximum(jnp.abs(point), eps ** (1 / 8) * floor)
            size = lax.stop_gradient(max_norm(vector / typical))
            step = _relative_step(mode, eps) * vector / jnp.where(size > 0, size, 1)
            ahead, behind = (_share_in_box(point, side, box) for side in (step, -step))
            # Both sides are blocked only if the bounds move with the parameter. Then ignore them.
            boxed = ahead + behind > 0
            ahead, behind = (jnp.where(boxed, share, 1) for share in (ahead, behind))
            ends = point + jnp.stack([ahead, -behind])[:, None] * step
            # Rounding may overshoot a bound.
            ends += lax.stop_gradient(jnp.where(boxed, jnp.clip(ends, *box) - ends, 0))
            front, back = lax.map(lambda end: gradient(end, constants, limits), ends)
            return (front - back) * size / (_relative_step(mode, eps) * (ahead + behind))

        return gradient(*primals), symmetric_map(product, _direction(tangents))

    value.defjvp(value_rule, symbolic_zeros=True)
    gradient.defjvp(gradient_rule, symbolic_zeros=True)
    return value(point, constants, lax.stop_gradient(limits))


def _direction(tangents: tuple) -> Array:
    """The tangent of the point. Raise if the constants have one too."""
    if perturbed(tangents[1]):
        raise NotImplementedError(
            "fun has no second derivatives in JAX, so a higher derivative of the solve must be "
            "taken in the same inputs at each order. Use jax.hessian over all of them together."
        )
    return tangents[0]


def _share_in_box(point: Array, step: Array, box: tuple[Array, Array]) -> Array:
    """The share of a step that stays in the box."""
    point, step = lax.stop_gradient((point, step))
    shares = (jnp.where(step > 0, box[1], box[0]) - point) / step
    return jnp.clip(jnp.min(jnp.where(step == 0, 1, shares)), 0, 1)
