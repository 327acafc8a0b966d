"""Workloads with structure, written as a user would write them, with no hint to the solver."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

UPRIGHT = np.array([1.0, np.pi, 0.0, 0.0])


class Constrained(NamedTuple):
    """The arguments of `minimize` for a problem with constraints."""

    fun: Callable[[Array], Array]
    x0: Array
    bounds: tuple
    eq: Callable[[Array], Array]
    ineq: Callable[[Array], Array] | None = None


def _cart_pole(state: Array, force: Array) -> Array:
    _, angle, speed, spin = state
    sine, cosine = jnp.sin(angle), jnp.cos(angle)
    mass = 1 + 0.3 * sine**2
    push = force + 0.3 * sine * (0.5 * spin**2 + 9.81 * cosine)
    turn = -force * cosine - 0.15 * spin**2 * cosine * sine - 1.3 * 9.81 * sine
    return jnp.stack([speed, spin, push / mass, turn / (0.5 * mass)])


def swing_up(stages: int) -> Constrained:
    """Swing a cart's pole upright in two seconds. Each row of `x` is a state and a force."""
    step = 2 / stages

    def advance(row: Array) -> Array:
        state, force = row[:4], row[4]
        slopes = [_cart_pole(state, force)]
        for share in (0.5, 0.5, 1.0):
            slopes.append(_cart_pole(state + share * step * slopes[-1], force))
        return state + step / 6 * (slopes[0] + 2 * slopes[1] + 2 * slopes[2] + slopes[3])

    def defects(x: Array) -> Array:
        gaps = x[1:, :4] - jax.vmap(advance)(x[:-1])
        return jnp.concatenate([x[0, :4], gaps.ravel(), x[-1, :4] - UPRIGHT])

    line = np.linspace(np.zeros(5), np.append(UPRIGHT, 0), stages + 1)
    limit = np.array([2, np.inf, np.inf, np.inf, 12])
    return Constrained(
        lambda x: step * jnp.sum(x[:, 4] ** 2), jnp.asarray(line), (-limit, limit), defects
    )
