"""Physics-informed networks, with the exact solutions of their equations.

Each network is wrapped so that it meets the boundary conditions whatever its weights.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from benchmarks.workloads import Workload, tanh_network

Field = Callable[[Array], Array]
VISCOSITY = 0.1 / np.pi
TEST_POINTS = 4000


@dataclass(frozen=True)
class Equation:
    """A differential equation on the unit square, and a network that is to solve it."""

    solution: Callable[[Field, Array], Array]
    """The approximate solution at a point, given the network."""
    defect: Callable[[Field, Array], Array]
    """How far a solution is from meeting the equation at a point."""
    exact: Callable[[np.ndarray], np.ndarray]
    widths: tuple[int, ...]
    points: int

    def _field(self, x: Array) -> Field:
        layers = list(pairwise(self.widths))
        return lambda point: self.solution(lambda p: tanh_network(layers, x, 2 * p - 1)[0], point)

    def residuals(self, x: Array, points: Array) -> Array:
        """The defect at each point."""
        return jax.vmap(lambda point: self.defect(self._field(x), point))(points)

    def loss(self, x: Array, points: Array) -> Array:
        """Half the mean squared defect."""
        return jnp.mean(self.residuals(x, points) ** 2) / 2

    def draw(self, seed: int) -> Workload:
        """Glorot-normal weights, zero biases and uniform points."""
        random, start = np.random.default_rng(seed), []
        for fan_in, fan_out in pairwise(self.widths):
            start += [random.normal(0, (2 / (fan_in + fan_out)) ** 0.5, fan_in * fan_out)]
            start += [np.zeros(fan_out)]
        points = jnp.asarray(random.uniform(size=(self.points, 2)))
        return Workload(self.loss, jnp.asarray(np.concatenate(start)), (points,))

    def error(self, x: Array) -> float:
        """The relative error of the solution, at points that it was not trained on."""
        points = np.random.default_rng([0, 1]).uniform(size=(TEST_POINTS, 2))
        truth = self.exact(points)
        return float(
            np.linalg.norm(jax.vmap(self._field(x))(points) - truth) / np.linalg.norm(truth)
        )


def _derivative(field: Field, axis: int) -> Field:
    return lambda point: jax.jvp(field, (point,), (jnp.eye(2, dtype=point.dtype)[axis],))[1]


def _second(field: Field, axis: int) -> Field:
    return _derivative(_derivative(field, axis), axis)


def poisson(width: int = 16) -> Equation:
    """`Δu = −5π² sin(πx) sin(2πy)`, with `u = 0` on the boundary."""

    def defect(u: Field, point: Array) -> Array:
        source = -5 * np.pi**2 * jnp.sin(np.pi * point[0]) * jnp.sin(2 * np.pi * point[1])
        return _second(u, 0)(point) + _second(u, 1)(point) - source

    return Equation(
        lambda network, p: 16 * jnp.prod(p * (1 - p)) * network(p),
        defect,
        lambda p: np.sin(np.pi * p[:, 0]) * np.sin(2 * np.pi * p[:, 1]),
        (2, width, width, 1),
        512,
    )


def burgers() -> Equation:
    """`uₜ + u uₓ = ν uₓₓ` from `u = −sin(πx)`, with `u = 0` at `x = ±1`, mapped to the square."""

    def solution(network: Field, point: Array) -> Array:
        t, x = point[0], 2 * point[1] - 1
        return t * (1 - x**2) * network(point) - jnp.sin(np.pi * x)

    def defect(u: Field, point: Array) -> Array:
        transport = _derivative(u, 0)(point) + u(point) * _derivative(u, 1)(point) / 2
        return transport - VISCOSITY * _second(u, 1)(point) / 4

    return Equation(solution, defect, _cole_hopf, (2, 16, 16, 16, 1), 1024)


def _cole_hopf(points: np.ndarray) -> np.ndarray:
    """The solution of Burgers' equation by Gauss–Hermite quadrature (Basdevant et al. 1986)."""
    nodes, weights = np.polynomial.hermite.hermgauss(200)
    t, x = points[:, :1], 2 * points[:, 1:] - 1
    angle = np.pi * (x - np.sqrt(4 * VISCOSITY * t) * nodes)
    heat = weights * np.exp(-np.cos(angle) / (2 * np.pi * VISCOSITY))
    return -np.sum(np.sin(angle) * heat, axis=1) / np.sum(heat, axis=1)


EQUATIONS = {"poisson16": poisson(16), "poisson32": poisson(32), "burgers": burgers()}
