"""Workloads with structure, written as a user would write them, with no hint to the solver."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

UPRIGHT = np.array([1.0, np.pi, 0.0, 0.0])
# The limits on the size of a row, which holds a cart-pole's state and then its force.
LIMITS = np.array([2, np.inf, np.inf, np.inf, 12])


class Constrained(NamedTuple):
    """The arguments of `minimize` for a problem with constraints."""

    fun: Callable[..., Array]
    x0: Array
    bounds: tuple | None
    eq: Callable[..., Array] | None
    ineq: Callable[..., Array] | None = None


def _cart_pole(state: Any, force: Any, xp: Any) -> Any:
    angle, speed, spin = state[1], state[2], state[3]
    sine, cosine = xp.sin(angle), xp.cos(angle)
    mass = 1 + 0.3 * sine**2
    push = force + 0.3 * sine * (0.5 * spin**2 + 9.81 * cosine)
    turn = -force * cosine - 0.15 * spin**2 * cosine * sine - 1.3 * 9.81 * sine
    return xp.stack([speed, spin, push / mass, turn / (0.5 * mass)])


def advance(row: Any, step: float, xp: Any = jnp) -> Any:
    """The state after one Runge–Kutta step from a row. `xp` has `sin`, `cos` and `stack`."""
    state, force = row[:4], row[4]
    slopes = [_cart_pole(state, force, xp)]
    for share in (0.5, 0.5, 1.0):
        slopes.append(_cart_pole(state + share * step * slopes[-1], force, xp))
    return state + step / 6 * (slopes[0] + 2 * slopes[1] + 2 * slopes[2] + slopes[3])


def _defects(x: Array, step: float) -> Array:
    return jnp.ravel(x[1:, :4] - jax.vmap(advance, (0, None))(x[:-1], step))


def swing_up(stages: int) -> Constrained:
    """Swing a cart's pole upright in two seconds. `args` may hold another final state."""
    step = 2 / stages

    def defects(x: Array, goal: Any = UPRIGHT) -> Array:
        return jnp.concatenate([x[0, :4], _defects(x, step), x[-1, :4] - goal])

    line = jnp.asarray(np.linspace(np.zeros(5), np.append(UPRIGHT, 0), stages + 1))
    return Constrained(lambda x, *_: step * jnp.sum(x[:, 4] ** 2), line, (-LIMITS, LIMITS), defects)


class Tracking(NamedTuple):
    """A controller's problem: to bring a cart-pole upright from its present state, in `args`."""

    start: np.ndarray
    step: float = 0.05
    weights: np.ndarray = np.array([10, 10, 0.1, 0.1, 0.01])
    noise: float = 0.01
    stages: int = 25

    def problem(self) -> Constrained:
        return Constrained(
            lambda x, state: jnp.sum(self.weights * (x - np.append(UPRIGHT, 0)) ** 2),
            jnp.asarray(np.tile(np.append(self.start, 0), (self.stages + 1, 1))),
            (-LIMITS, LIMITS),
            lambda x, state: jnp.concatenate([x[0, :4] - state, _defects(x, self.step)]),
        )


def enclosing_ellipsoid(count: int, seed: int) -> Constrained:
    """The least ellipsoid, with axes along the coordinates, that holds some points in space."""
    points = np.random.default_rng(seed).normal(size=(count, 3)) * [1, 2, 3] + 1

    def inside(x: Array) -> Array:
        return 1 - jnp.sum(((points - x[:3]) * jnp.exp(-x[3:])) ** 2, axis=1)

    return Constrained(lambda x: jnp.sum(x[3:]), jnp.zeros(6).at[3:].set(2), None, None, inside)


def minimax_fit(count: int, seed: int) -> Constrained:
    """The polynomial of degree 9 with the least greatest error, which is the last variable."""
    t = np.linspace(-1, 1, count // 2)
    basis = np.polynomial.chebyshev.chebvander(t, 9)
    data = np.abs(t) + 0.01 * np.random.default_rng(seed).normal(size=t.size)

    def within(x: Array) -> Array:
        errors = basis @ x[:-1] - data
        return jnp.concatenate([x[-1] - errors, x[-1] + errors])

    return Constrained(lambda x: x[-1], jnp.zeros(11), None, None, within)


def dense_program(size: int, seed: int) -> Constrained:
    """A robust fit in a box and a ball, with a tenth as many dense equalities as variables."""
    random = np.random.default_rng(seed)
    design, rows = (random.normal(size=(count, size)) / size**0.5 for count in (size, size // 10))
    data, sums = random.normal(size=size), rows @ random.uniform(-0.5, 0.5, size)
    return Constrained(
        lambda x: jnp.sum(jnp.sqrt(1 + (design @ x - data) ** 2)),
        jnp.zeros(size),
        (-1.0, 1.0),
        lambda x: rows @ jnp.sin(x) - sums,
        lambda x: 0.4 - jnp.mean(x**2, keepdims=True),
    )
