"""The composite step (Byrd 1987, Omojokun 1989): one part for feasibility, one for optimality."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtr._constrained.kkt.interface import Jacobian, KKTSolver, System
from jaxtr._linalg.factor import OpaqueFactor
from jaxtr._linalg.vectors import distance_to_sphere, dot, norm
from jaxtr._records.iteration import Point, Tracked, Trial
from jaxtr._subproblems.near_exact import near_exact
from jaxtr._subproblems.quadratic import Confined, Operator
from jaxtr._xla.reductions import total
from jaxtr.parts.radius import Radius


class Move(NamedTuple):
    """A step of the scaled variables."""

    vector: Array
    length: Array
    """The length that the radius limits. For a composite step, that of its longer part."""
    on_boundary: Array
    concave: Array
    """Whether the step follows clearly negative curvature."""


def composite_step(
    kkt: KKTSolver,
    system: System,
    quadratic: Operator,
    jacobian: Jacobian,
    residual: Array,
    radius: Array,
    soft: Array | bool = False,
) -> Move:
    """A normal step that lowers `‖residual + A d‖`, plus a tangential one with `A d = 0`.

    The tangential step lowers the quadratic, and each part lies within the radius. If the system's
    constraints are `soft`, they are part of its curvature, and there is no normal step.
    """
    assert quadratic.product is not None
    projector = kkt.projector(jacobian)
    normal, cut = _normal_step(jacobian, projector.cancel(residual), residual, radius)
    normal, cut = jnp.where(soft, 0, normal), cut & ~jnp.asarray(soft)
    # Near a solution nearly all of the gradient cancels, so the solve's own projection is not
    # accurate enough.
    grad = quadratic.grad + quadratic.product(normal)
    grad = jnp.where(soft, grad, projector.tangent(grad))

    def shifted(shift: Array) -> tuple[OpaqueFactor, Array]:
        factor = system.factorise(shift)
        return OpaqueFactor(factor.positive, factor.estimate), -factor.solve(grad)

    bounds = system.norm, system.diagonal
    solution = near_exact(Confined(grad, quadratic.product, shifted, *bounds, kkt.costly), radius)
    rounding = jnp.finfo(grad.dtype).eps ** 0.5 * system.norm * radius**2
    return Move(
        normal + solution.vector,
        jnp.maximum(norm(normal), norm(solution.vector)),
        cut | solution.on_boundary,
        solution.curvature < -rounding,
    )


def _normal_step(
    jacobian: Jacobian, newton: Array, residual: Array, radius: Array
) -> tuple[Array, Array]:
    """Powell's dogleg for `‖residual + A d‖` towards `newton`, and whether the radius cut it."""
    descent = -jacobian.rmatvec(residual)
    direction = descent / norm(descent)
    reach = norm(descent) / total(jacobian.times(direction) ** 2)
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
