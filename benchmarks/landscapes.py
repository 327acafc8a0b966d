"""Rugged landscapes whose least value is known."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

_RANDOM = np.random.default_rng(0)
TIMES = np.sort(_RANDOM.uniform(0, 10, 128))
# The frequencies, and the amplitudes of their sines and their cosines.
TONES = np.vstack([[3.1, 7.7, 12.3, 19.4, 26.0], _RANDOM.uniform(-1, 1, (2, 5))])
_PHASES = np.outer(TIMES, TONES[0])
SIGNAL = np.sin(_PHASES) @ TONES[1] + np.cos(_PHASES) @ TONES[2]


class Landscape(NamedTuple):
    """Starts are uniform in the box, which is also the bounds if it is `bounded`."""

    fun: Callable[[Array], Array]
    lower: np.ndarray
    upper: np.ndarray
    target: float
    """Just above the least value, and below every other minimum."""
    bounded: bool = False

    @property
    def bounds(self) -> tuple[np.ndarray, np.ndarray] | None:
        """For jaxtr."""
        return (self.lower, self.upper) if self.bounded else None

    def starts(self, random: np.random.Generator, count: int) -> np.ndarray:
        """Draw so many."""
        return random.uniform(self.lower, self.upper, (count, self.lower.size))


def _squared_distances(points: Array) -> Array:
    first, second = np.triu_indices(len(points), 1)
    return jnp.sum((points[first] - points[second]) ** 2, axis=-1)


def _cluster(x: Array) -> Array:
    attraction = _squared_distances(x.reshape(-1, 3)) ** -3
    return 4 * jnp.sum(attraction**2 - attraction)


def _charges(x: Array) -> Array:
    points = x.reshape(-1, 3)
    points /= jnp.linalg.norm(points, axis=1, keepdims=True)
    return jnp.sum(jax.lax.rsqrt(_squared_distances(points)))


def _misfit(x: Array) -> Array:
    frequencies, sines, cosines = x.reshape(3, -1)
    phases = frequencies * TIMES[:, None]
    signal = jnp.sum(sines * jnp.sin(phases) + cosines * jnp.cos(phases), axis=1)
    return jnp.sum((signal - SIGNAL) ** 2)


LANDSCAPES = {
    "cluster38": Landscape(_cluster, np.full(114, -1.7), np.full(114, 1.7), -173.928427 + 1e-3),
    "thomson100": Landscape(_charges, -np.ones(300), np.ones(300), 4448.350634 + 1e-3),
    "tones5": Landscape(
        _misfit, np.repeat([0.0, -2, -2], 5), np.repeat([30.0, 2, 2], 5), 1e-3, True
    ),
}
