"""The sums of squares that Zhao (2012) tests on, at the sizes that fit that paper's values.

All but the scaled cube are from Moré, Garbow and Hillstrom (1981). Zhao's eighteenth problem,
"Conic", has no known definition.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtr.problems._problem import Function, Problem, point

_PENALTY_WEIGHT = math.sqrt(1e-5)


def _one_to(last: int, like: Array) -> Array:
    return jnp.arange(1, last + 1, dtype=like.dtype)


def _helical_valley(x: Array) -> Array:
    turns = jnp.arctan2(x[1], x[0]) / (2 * math.pi)
    # The problem cuts the angle along the negative x₂ axis; arctan2 cuts it through the start.
    turns = jnp.where(turns < -0.25, turns + 1, turns)
    return jnp.stack([10 * (x[2] - 10 * turns), 10 * (jnp.hypot(x[0], x[1]) - 1), x[2]])


def _biggs_exp6(x: Array) -> Array:
    t = _one_to(13, x) / 10
    y = jnp.exp(-t) - 5 * jnp.exp(-10 * t) + 3 * jnp.exp(-4 * t)
    return x[2] * jnp.exp(-t * x[0]) - x[3] * jnp.exp(-t * x[1]) + x[5] * jnp.exp(-t * x[4]) - y


def _gaussian(x: Array) -> Array:
    t = (8 - _one_to(15, x)) / 2
    tail = [0.0009, 0.0044, 0.0175, 0.0540, 0.1295, 0.2420, 0.3521]
    y = jnp.array([*tail, 0.3989, *reversed(tail)], x.dtype)
    return x[0] * jnp.exp(-x[1] * (t - x[2]) ** 2 / 2) - y


def _powell_badly_scaled(x: Array) -> Array:
    return jnp.stack([1e4 * x[0] * x[1] - 1, jnp.exp(-x[0]) + jnp.exp(-x[1]) - 1.0001])


def _box_3d(x: Array) -> Array:
    t = _one_to(10, x) / 10
    return jnp.exp(-t * x[0]) - jnp.exp(-t * x[1]) - x[2] * (jnp.exp(-t) - jnp.exp(-10 * t))


def _variably_dimensioned(x: Array) -> Array:
    total = jnp.sum(_one_to(len(x), x) * (x - 1))
    return jnp.hstack([x - 1, total, total**2])


def _watson(x: Array) -> Array:
    powers = jnp.vander(_one_to(29, x) / 29, len(x), increasing=True)
    polynomial = jnp.sum(powers * x[None], axis=1)
    slope = jnp.sum(powers[:, :-1] * _one_to(len(x) - 1, x)[None] * x[None, 1:], axis=1)
    return jnp.hstack([slope - polynomial**2 - 1, x[0], x[1] - x[0] ** 2 - 1])


def _penalty_1(x: Array) -> Array:
    return jnp.hstack([_PENALTY_WEIGHT * (x - 1), jnp.sum(x**2) - 0.25])


def _penalty_2(x: Array) -> Array:
    index = _one_to(len(x), x)
    growth = jnp.exp(x / 10)
    misfit = growth - jnp.exp(index / 10)
    return jnp.hstack(
        [
            x[0] - 0.2,
            _PENALTY_WEIGHT * (misfit[1:] + misfit[:-1]),
            _PENALTY_WEIGHT * (growth[1:] - math.exp(-0.1)),
            jnp.sum(index[::-1] * x**2) - 1,
        ]
    )


def _brown_dennis(x: Array) -> Array:
    t = _one_to(20, x) / 5
    return (x[0] + t * x[1] - jnp.exp(t)) ** 2 + (x[2] + x[3] * jnp.sin(t) - jnp.cos(t)) ** 2


def _gulf(x: Array) -> Array:
    t = _one_to(99, x) / 100
    y = 25 + (-50 * jnp.log(t)) ** (2 / 3)
    return jnp.exp(-(jnp.abs(y - x[1]) ** x[2]) / x[0]) - t


def _trigonometric(x: Array) -> Array:
    versine = 1 - jnp.cos(x)
    return jnp.sum(versine) + _one_to(len(x), x) * versine - jnp.sin(x)


def _rosenbrock(x: Array) -> Array:
    return jnp.stack([10 * (x[1] - x[0] ** 2), 1 - x[0]])


def _powell_singular(x: Array) -> Array:
    return jnp.stack(
        [
            x[0] + 10 * x[1],
            math.sqrt(5) * (x[2] - x[3]),
            (x[1] - 2 * x[2]) ** 2,
            math.sqrt(10) * (x[0] - x[3]) ** 2,
        ]
    )


def _beale(x: Array) -> Array:
    powers = jnp.stack([x[1], x[1] ** 2, x[1] ** 3])
    return jnp.array([1.5, 2.25, 2.625], x.dtype) - x[0] * (1 - powers)


def _wood(x: Array) -> Array:
    return jnp.hstack(
        [
            _rosenbrock(x[:2]),
            math.sqrt(90) * (x[3] - x[2] ** 2),
            1 - x[2],
            math.sqrt(10) * (x[1] + x[3] - 2),
            (x[1] - x[3]) / math.sqrt(10),
        ]
    )


def _scaled_cube(x: Array) -> Array:
    return jnp.stack([10 * (x[1] - x[0] ** 3), 1 - x[0]])


def _squares(
    residuals: Function,
    x0: np.ndarray,
    minimum: float,
    minimizer: np.ndarray | None = None,
    other_minima: tuple[float, ...] = (),
) -> Problem:
    def fun(x: Array) -> Array:
        return jnp.sum(residuals(x) ** 2)

    name = residuals.__name__.removeprefix("_")
    return Problem(name, fun, x0, minimum, minimizer, other_minima, residuals)


_PROBLEMS = (
    _squares(_helical_valley, point(-1, 0, 0), 0.0, point(1, 0, 0)),
    _squares(_biggs_exp6, point(1, 2, 1, 1, 1, 1), 0.0, point(1, 10, 1, 5, 4, 3), (5.65565e-3,)),
    _squares(_gaussian, point(0.4, 1, 0), 1.12793e-8),
    _squares(_powell_badly_scaled, point(0, 1), 0.0),
    _squares(_box_3d, point(0, 10, 20), 0.0, point(1, 10, 1)),
    _squares(_variably_dimensioned, point(0.5, 0), 0.0, point(1, 1)),
    _squares(_watson, point(*[0] * 12), 4.72238e-10),
    _squares(_penalty_1, point(1, 2), 8.35778e-6),
    _squares(_penalty_2, point(0.5, 0.5), 8.06639e-7),
    _squares(_brown_dennis, point(25, 5, -5, -1), 85822.2),
    _squares(_gulf, point(5, 2.5, 0.15), 0.0, point(50, 25, 1.5)),
    _squares(_trigonometric, point(0.5, 0.5), 0.0),
    _squares(_rosenbrock, point(-1.2, 1), 0.0, point(1, 1)),
    _squares(_powell_singular, point(3, -1, 0, 1), 0.0, point(0, 0, 0, 0)),
    _squares(_beale, point(1, 1), 0.0, point(3, 0.5)),
    _squares(_wood, point(-3, -1, -3, -1), 0.0, point(1, 1, 1, 1)),
    _squares(_scaled_cube, point(-1.2, 1), 0.0, point(1, 1)),
)
MORE_GARBOW_HILLSTROM = {problem.name: problem for problem in _PROBLEMS}
