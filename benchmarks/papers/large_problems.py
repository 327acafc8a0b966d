"""The CUTEst problems of Saeidian and Arzani's (2022) Table 1, at any size."""

from collections.abc import Callable
from functools import partial
from math import isqrt
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

BAND = 20


def _index(x: Array) -> Array:
    return jnp.arange(1, x.size + 1, dtype=x.dtype)


def _arwhead(x: Array) -> Array:
    return jnp.sum((x[:-1] ** 2 + x[-1] ** 2) ** 2 - 4 * x[:-1] + 3)


def _bdqrtic(x: Array) -> Array:
    band = sum((k + 1) * x[k : k - 4] ** 2 for k in range(4)) + 5 * x[-1] ** 2
    return jnp.sum((3 - 4 * x[:-4]) ** 2 + band**2)


def _brybnd(x: Array) -> Array:
    def before(terms: Array) -> Array:
        return sum(jnp.pad(terms[:-k], (k, 0)) for k in range(1, 6))

    # Away from the corners, CUTEst's file swaps the square and the cube of Broyden's function.
    middle = (_index(x) > 5) & (_index(x) < x.size - 1)
    curved = jnp.where(middle, 5 * x**2 - before(x**3), 5 * x**3 - before(x**2))
    return jnp.sum((2 * x + curved - before(x) - jnp.pad((x + x**2)[1:], (0, 1))) ** 2)


def _cragglvy(x: Array) -> Array:
    a, b, c, d = x[:-2:2], x[1:-2:2], x[2::2], x[3::2]
    steep = (jnp.exp(a) - b) ** 4 + 100 * (b - c) ** 6 + (jnp.tan(c - d) + c - d) ** 4
    return jnp.sum(steep + a**8 + (d - 1) ** 2)


def _dixmaan(beta: float, gamma: float, power: int, x: Array) -> Array:
    third, weight = x.size // 3, (_index(x) / x.size) ** power
    return (
        1
        + jnp.sum(weight * x**2)
        + beta * jnp.sum(x[:-1] ** 2 * (x[1:] + x[1:] ** 2) ** 2)
        + gamma * jnp.sum(x[:-third] ** 2 * x[third:] ** 4)
        + gamma * jnp.sum((weight * x)[:third] * x[-third:])
    )


def _dqrtic(x: Array) -> Array:
    return jnp.sum((x - _index(x)) ** 4)


def _edensch(x: Array) -> Array:
    return 16 + jnp.sum((x[:-1] - 2) ** 4 + ((x[:-1] - 2) * x[1:]) ** 2 + (x[1:] + 1) ** 2)


def _engval1(x: Array) -> Array:
    return jnp.sum((x[:-1] ** 2 + x[1:] ** 2) ** 2 - 4 * x[:-1] + 3)


def _fminsurf(x: Array) -> Array:
    height = x.reshape(isqrt(x.size), -1)
    cells = (len(height) - 1) ** 2
    tilt = (height[:-1, :-1] - height[1:, 1:]) ** 2 + (height[1:, :-1] - height[:-1, 1:]) ** 2
    return jnp.mean(jnp.sqrt(1 + cells * tilt / 2)) + jnp.mean(x) ** 2


def _fminsurf_start(size: int) -> np.ndarray:
    side = np.linspace(0, 1, isqrt(size))
    plane = 1 + 8 * side[:, None] + 4 * side
    plane[1:-1, 1:-1] = 0
    return plane.ravel()


def _freuroth(x: Array) -> Array:
    a, b = x[:-1], x[1:]
    return jnp.sum((a - 13 + ((5 - b) * b - 2) * b) ** 2 + (a - 29 + ((b + 1) * b - 14) * b) ** 2)


def _liarwhd(x: Array) -> Array:
    return jnp.sum(4 * (x**2 - x[0]) ** 2 + (x - 1) ** 2)


def _morebv(x: Array) -> Array:
    spacing, padded = 1 / (x.size + 1), jnp.pad(x, 1)
    source = spacing**2 / 2 * (x + spacing * _index(x) + 1) ** 3
    return jnp.sum((2 * x - padded[:-2] - padded[2:] + source) ** 2)


def _morebv_start(size: int) -> np.ndarray:
    grid = np.arange(1, size + 1) / (size + 1)
    return grid * (grid - 1)


def _negative_curvature_bands(x: Array) -> Array:
    def banded(terms: Array) -> Array:
        return jnp.convolve(terms, jnp.ones(BAND, x.dtype), mode="valid")

    bounded = banded(x / (1 + x**2))
    return jnp.sum(10 / _index(bounded) * bounded**2 - 4 / BAND * banded(x))


def _ncb20(variables: Array) -> Array:
    x, y = variables[:-10], variables[-10:]
    coupling = 1e-4 * jnp.sum(x[:10] * x[10:20] * y + 2 * y**2)
    return 2 + _negative_curvature_bands(x[:-1]) + jnp.sum(x**4 + 2) + coupling


def _ncb20b(x: Array) -> Array:
    return _negative_curvature_bands(x) + jnp.sum(100 * x**4 + 2)


def _noncvxun(x: Array) -> Array:
    index = np.arange(1, x.size + 1)
    total = x + x[(2 * index - 1) % x.size] + x[(3 * index - 1) % x.size]
    return jnp.sum(total**2 + 4 * jnp.cos(total))


def _nondia(x: Array) -> Array:
    return (x[0] - 1) ** 2 + 100 * jnp.sum((x[0] - x[:-1] ** 2) ** 2)


def _nondquar(x: Array) -> Array:
    return (x[0] - x[1]) ** 2 + (x[-2] - x[-1]) ** 2 + jnp.sum((x[:-2] + x[1:-1] + x[-1]) ** 4)


def _powellsg(x: Array) -> Array:
    a, b, c, d = x.reshape(-1, 4).T
    return jnp.sum((a + 10 * b) ** 2 + 5 * (c - d) ** 2 + (b - 2 * c) ** 4 + 10 * (a - d) ** 4)


def _power(x: Array) -> Array:
    return jnp.sum(_index(x) * x**2) ** 2


def _repeating(*pattern: float) -> Callable[[int], np.ndarray]:
    return lambda size: np.resize(np.array(pattern, float), size)


class Family(NamedTuple):
    """An objective, its start at a given size, and the sizes in the table."""

    fun: Callable[[Array], Array]
    start: Callable[[int], np.ndarray]
    sizes: tuple[int, ...]


_DIXMAAN_WEIGHTS = ((0.0, 0.125), (0.0625, 0.0625), (0.125, 0.125), (0.26, 0.26))

FAMILIES = {
    "ARWHEAD": Family(_arwhead, _repeating(1), (5000,)),
    "BDQRTIC": Family(_bdqrtic, _repeating(1), (1000, 5000)),
    "BRYBND": Family(_brybnd, _repeating(1), (5000, 10_000)),
    "CRAGGLVY": Family(_cragglvy, lambda n: np.r_[1, np.full(n - 1, 2.0)], (1000, 5000)),
    **{
        f"DIXMAAN{letter}": Family(
            partial(_dixmaan, *_DIXMAAN_WEIGHTS[number % 4], number // 4), _repeating(2), (3000,)
        )
        for number, letter in enumerate("ABCDEFGHIJKL")
    },
    "DQRTIC": Family(_dqrtic, _repeating(2), (1000, 5000)),
    "EDENSCH": Family(_edensch, _repeating(8), (2000,)),
    "ENGVAL1": Family(_engval1, _repeating(2), (5000,)),
    "FMINSURF": Family(_fminsurf, _fminsurf_start, (1024,)),
    "FREUROTH": Family(_freuroth, lambda n: np.r_[0.5, -2, np.zeros(n - 2)], (1000, 5000)),
    "LIARWHD": Family(_liarwhd, _repeating(4), (1000, 5000)),
    "MOREBV": Family(_morebv, _morebv_start, (1000, 5000)),
    "NCB20": Family(_ncb20, lambda n: np.r_[np.zeros(n - 10), np.ones(10)], (1000,)),
    "NCB20B": Family(_ncb20b, _repeating(0), (1000, 2000)),
    "NONCVXUN": Family(_noncvxun, lambda n: np.arange(1.0, n + 1), (1000,)),
    "NONDIA": Family(_nondia, _repeating(-1), (1000,)),
    "NONDQUAR": Family(_nondquar, _repeating(1, -1), (1000,)),
    "POWELLSG": Family(_powellsg, _repeating(3, -1, 0, 1), (1000, 5000, 10_000)),
    "POWER": Family(_power, _repeating(1), (1000,)),
}
