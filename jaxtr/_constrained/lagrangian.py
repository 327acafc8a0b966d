"""The derivatives of a constrained problem, and of its Lagrangian `f − λᵀc`."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtr._constrained.kkt.interface import KKTSolver
from jaxtr._linalg.matrices import Full, Matrix
from jaxtr._linalg.vectors import dot, halves, matvec, max_norm
from jaxtr._problem.problem import Problem, violations
from jaxtr._records.iteration import Multipliers, Point
from jaxtr._termination.kkt import errors

# Powell's (1978) damping keeps at least this share of the curvature along a step.
LEAST_CURVATURE = 0.2


class Linearisation(NamedTuple):
    """The objective and the constraints at a point, with their first derivatives."""

    x: Array
    value: Array
    grad: Array
    eq: Array
    ineq: Array
    jacobian: Matrix

    @property
    def constraints(self) -> Array:
        return jnp.concatenate([self.eq, self.ineq])

    @property
    def violations(self) -> Array:
        return violations(self.eq, self.ineq)

    def lagrangian_grad(self, multipliers: Array) -> Array:
        return self.grad - self.jacobian.rmatvec(multipliers)

    def term_sizes(self, multipliers: Array) -> Array:
        """The total size of the terms that cancel in each entry of the Lagrangian's gradient."""
        return jnp.abs(self.grad) + self.jacobian.sizes.rmatvec(jnp.abs(multipliers))


def linearise(kkt: KKTSolver, problem: Problem, x: Array) -> tuple[Linearisation, Array]:
    """Evaluate the functions and their first derivatives. Return the `work` done too."""
    value, grad = problem.value_and_grad(x)
    values, jacobian = kkt.linearise(problem, x)
    eq, ineq = halves(values, problem.equalities)
    return Linearisation(x, value, grad, eq, ineq, jacobian), problem.gradient_work


def measure(problem: Problem, linear: Linearisation, multipliers: Array) -> Point:
    """A `Point` that says how well `linear.x` and the multipliers meet the first-order conditions.

    Only a bound that is met exactly gets a multiplier, so a point beside an active bound is not
    optimal. The error is at least the rounding of the Lagrangian's terms, so that huge multipliers
    cannot pass by a lucky cancellation.
    """
    x, grad = linear.x, linear.lagrangian_grad(multipliers)
    eq, ineq = halves(multipliers, linear.eq.size)
    stationarity = problem.projected(x, grad)
    held = grad - stationarity
    rounding = jnp.finfo(x.dtype).eps * (linear.term_sizes(multipliers) - 2 * jnp.abs(linear.grad))
    slopes, slackness = jnp.maximum(jnp.abs(stationarity), rounding), max_norm(ineq * linear.ineq)
    own, reported = errors(problem, slopes, slackness, linear.eq, linear.ineq)
    signed = Multipliers(eq, ineq, jnp.maximum(held, 0), jnp.maximum(-held, 0))
    return Point(x, linear.value, linear.grad, *own, signed, reported=reported)


def damped_bfgs(estimate: Any, old: Linearisation, new: Linearisation, multipliers: Array) -> Full:
    """Update an estimate of the Lagrangian's Hessian after a step from `old` to `new`."""
    matrix, step = estimate.entries, new.x - old.x
    change = new.lagrangian_grad(multipliers) - old.lagrangian_grad(multipliers)
    image = matvec(matrix, step)
    expected, seen = dot(step, image), dot(step, change)
    # The Lagrangian may curve downwards even at a minimum, so the update is damped. To skip it
    # there would learn nothing.
    damped = (1 - LEAST_CURVATURE) * expected / (expected - seen)
    change = image + jnp.where(seen < LEAST_CURVATURE * expected, damped, 1) * (change - image)
    gained, lost = change / jnp.sqrt(dot(step, change)), image / jnp.sqrt(expected)
    updated = matrix + jnp.outer(gained, gained) - jnp.outer(lost, lost)
    return Full(jnp.where(jnp.all(jnp.isfinite(updated)), updated, matrix))
