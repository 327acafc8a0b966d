"""The composite step (Byrd 1987, Omojokun 1989): one part for feasibility, one for optimality."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtr._constrained.jacobian import Jacobian
from jaxtr._linalg.factor import on_diagonal
from jaxtr._linalg.near_exact import near_exact
from jaxtr._linalg.quadratic import Dense
from jaxtr._linalg.vectors import distance_to_sphere, dot, matvec, max_norm, norm, vecmat
from jaxtr._records.turn import Point, Tracked, Trial
from jaxtr.parts.radius import Radius


class Composite(NamedTuple):
    """A step whose normal and tangential parts each lie within the radius."""

    vector: Array
    length: Array
    """That of the longer part."""
    on_boundary: Array
    concave: Array
    """Whether the tangential part follows clearly negative curvature."""


def composite_step(
    quadratic: Dense, jacobian: Jacobian, residual: Array, radius: Array
) -> Composite:
    """Lower `‖residual + A d‖`, and then the quadratic without giving any of that back."""
    normal, cut = _normal_step(jacobian, residual, radius)

    # Across the null space the matrix is made a multiple of I, and the gradient there is zero.
    size = max_norm(quadratic.matrix)
    across = jacobian.basis.T @ jacobian.basis
    along = on_diagonal(len(across)) - across
    filler = jnp.where(size > 0, size, max_norm(quadratic.grad) / radius)
    matrix = along @ quadratic.matrix @ along + filler * across
    # Near a solution nearly all of the gradient cancels, so one projection is not accurate enough.
    grad = jacobian.tangent(jacobian.tangent(quadratic.grad + quadratic.product(normal)))
    solution = near_exact(Dense(grad, matrix), radius)
    tangential = jacobian.tangent(solution.vector)

    rounding = jnp.finfo(grad.dtype).eps ** 0.5 * size * radius**2
    return Composite(
        normal + tangential,
        jnp.maximum(norm(normal), norm(tangential)),
        cut | solution.on_boundary,
        solution.curvature < -rounding,
    )


def _normal_step(jacobian: Jacobian, residual: Array, radius: Array) -> tuple[Array, Array]:
    """Powell's dogleg for `‖residual + A d‖`, and whether the radius cut it short."""
    newton = jacobian.cancel(residual)
    descent = -vecmat(residual, jacobian.matrix)
    direction = descent / norm(descent)
    reach = norm(descent) / jnp.sum(matvec(jacobian.matrix, direction) ** 2)
    cauchy = jnp.where(reach > 0, jnp.minimum(reach, radius) * direction, 0)
    leg = newton - cauchy
    onward = jnp.where(dot(leg, leg) > 0, distance_to_sphere(cauchy, leg, radius), 0)
    cut = norm(newton) > radius
    return jnp.where(cut, cauchy + jnp.where(onward > 0, onward, 0) * leg, newton), cut


@dataclass(frozen=True)
class Proportional(Radius):
    """A radius in proportion to the last step. It uses no slope, so it suits any merit.

    Attributes:
        initial: The first radius.
        grow: Above the ratio `good`, the radius becomes at least this many lengths of the step.
        shrink: After a rejection, or below the ratio `poor`, it becomes this many.
    """

    initial: float
    grow: float = 3.0
    shrink: float = 0.35
    good: float = 0.7
    poor: float = 0.1

    def init(self, point: Point) -> Tracked:
        return Tracked(jnp.full_like(point.value, self.initial))

    def update(self, state: Tracked, trial: Trial) -> Tracked:
        length, ratio = trial.step.length, trial.reference_ratio
        radius = jnp.maximum(state.value, jnp.where(ratio > self.good, self.grow * length, 0))
        return Tracked(
            jnp.where(trial.accepted & (ratio >= self.poor), radius, self.shrink * length)
        )
