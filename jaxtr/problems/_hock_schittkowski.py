"""Constrained problems from Hock and Schittkowski (1981), under their numbers."""

import math

import jax.numpy as jnp
from jax import Array

from jaxtr.problems._problem import Problem, point

_ROOT_TWO = math.sqrt(2)
_ONES = point(1, 1, 1, 1, 1)


def _rows(*constraints: Array) -> Array:
    return jnp.stack(constraints)


_EQUALITY_PROBLEMS = (
    Problem(
        "hs28",
        lambda x: (x[0] + x[1]) ** 2 + (x[1] + x[2]) ** 2,
        eq=lambda x: _rows(x[0] + 2 * x[1] + 3 * x[2] - 1),
        x0=point(-4, 1, 1),
        minimum=0.0,
        minimizer=point(0.5, -0.5, 0.5),
    ),
    Problem(
        "hs39",
        lambda x: -x[0],
        eq=lambda x: _rows(x[1] - x[0] ** 3 - x[2] ** 2, x[0] ** 2 - x[1] - x[3] ** 2),
        x0=point(2, 2, 2, 2),
        minimum=-1.0,
        minimizer=point(1, 1, 0, 0),
    ),
    Problem(
        "hs42",
        lambda x: (x[0] - 1) ** 2 + (x[1] - 2) ** 2 + (x[2] - 3) ** 2 + (x[3] - 4) ** 2,
        eq=lambda x: _rows(x[0] - 2, x[2] ** 2 + x[3] ** 2 - 2),
        x0=point(1, 1, 1, 1),
        minimum=28 - 10 * _ROOT_TWO,
        minimizer=point(2, 2, 0.6 * _ROOT_TWO, 0.8 * _ROOT_TWO),
    ),
    Problem(
        "hs47",
        lambda x: (x[0] - x[1]) ** 2 + (x[1] - x[2]) ** 3 + (x[2] - x[3]) ** 4 + (x[3] - x[4]) ** 4,
        eq=lambda x: _rows(
            x[0] + x[1] ** 2 + x[2] ** 3 - 3, x[1] - x[2] ** 2 + x[3] - 1, x[0] * x[4] - 1
        ),
        x0=point(2, _ROOT_TWO, -1, 2 - _ROOT_TWO, 0.5),
        minimum=0.0,
        minimizer=_ONES,
        other_minima=(-0.02671418,),
    ),
    Problem(
        "hs48",
        lambda x: (x[0] - 1) ** 2 + (x[1] - x[2]) ** 2 + (x[3] - x[4]) ** 2,
        eq=lambda x: _rows(jnp.sum(x) - 5, x[2] - 2 * (x[3] + x[4]) + 3),
        x0=point(3, 5, -3, 2, -2),
        minimum=0.0,
        minimizer=_ONES,
    ),
    Problem(
        "hs49",
        lambda x: (x[0] - x[1]) ** 2 + (x[2] - 1) ** 2 + (x[3] - 1) ** 4 + (x[4] - 1) ** 6,
        eq=lambda x: _rows(x[0] + x[1] + x[2] + 4 * x[3] - 7, x[2] + 5 * x[4] - 6),
        x0=point(10, 7, 2, -3, 0.8),
        minimum=0.0,
        minimizer=_ONES,
    ),
    Problem(
        "hs50",
        lambda x: (x[0] - x[1]) ** 2 + (x[1] - x[2]) ** 2 + (x[2] - x[3]) ** 4 + (x[3] - x[4]) ** 2,
        eq=lambda x: x[:-2] + 2 * x[1:-1] + 3 * x[2:] - 6,
        x0=point(35, -31, 11, 5, -5),
        minimum=0.0,
        minimizer=_ONES,
    ),
    Problem(
        "hs51",
        lambda x: (x[0] - x[1]) ** 2 + (x[1] + x[2] - 2) ** 2 + jnp.sum((x[3:] - 1) ** 2),
        eq=lambda x: _rows(x[0] + 3 * x[1] - 4, x[2] + x[3] - 2 * x[4], x[1] - x[4]),
        x0=point(2.5, 0.5, 2, -1, 0.5),
        minimum=0.0,
        minimizer=_ONES,
    ),
    Problem(
        "hs52",
        lambda x: (4 * x[0] - x[1]) ** 2 + (x[1] + x[2] - 2) ** 2 + jnp.sum((x[3:] - 1) ** 2),
        eq=lambda x: _rows(x[0] + 3 * x[1], x[2] + x[3] - 2 * x[4], x[1] - x[4]),
        x0=point(2, 2, 2, 2, 2),
        minimum=1859 / 349,
        minimizer=point(-33 / 349, 11 / 349, 180 / 349, -158 / 349, 11 / 349),
    ),
    # The original's bounds x ≥ 0 are inactive, and left out so that any method for
    # equalities can take the whole collection.
    Problem(
        "hs63",
        lambda x: 1000 - x[0] ** 2 - 2 * x[1] ** 2 - x[2] ** 2 - x[0] * (x[1] + x[2]),
        eq=lambda x: _rows(8 * x[0] + 14 * x[1] + 7 * x[2] - 56, jnp.sum(x**2) - 25),
        x0=point(2, 2, 2),
        minimum=961.7151721,
    ),
    Problem(
        "hs77",
        lambda x: (
            (x[0] - 1) ** 2
            + (x[0] - x[1]) ** 2
            + (x[2] - 1) ** 2
            + (x[3] - 1) ** 4
            + (x[4] - 1) ** 6
        ),
        eq=lambda x: _rows(
            x[0] ** 2 * x[3] + jnp.sin(x[3] - x[4]) - 2 * _ROOT_TWO,
            x[1] + x[2] ** 4 * x[3] ** 2 - 8 - _ROOT_TWO,
        ),
        x0=point(2, 2, 2, 2, 2),
        minimum=0.24150513,
    ),
)
HOCK_SCHITTKOWSKI = {problem.name: problem for problem in _EQUALITY_PROBLEMS}

HS71 = Problem(
    "hs71",
    lambda x: x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2],
    eq=lambda x: _rows(jnp.sum(x**2) - 40),
    ineq=lambda x: _rows(x[0] * x[1] * x[2] * x[3] - 25),
    bounds=(1.0, 5.0),
    x0=point(1, 5, 5, 1),
    minimum=17.0140173,
)
