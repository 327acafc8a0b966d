"""A point strictly inside the bounds and the inequalities, as the barrier method sees it.

Its variables are `x` followed by a slack `s ≥ 0` for each inequality, so that every constraint is
an equation and every limit is a bound. Arrays with two rows hold the lower bounds' entries and
then the upper bounds'.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtr._constrained.jacobian import Jacobian, decompose
from jaxtr._constrained.lagrangian import Linearisation
from jaxtr._linalg.control import zeros_like
from jaxtr._linalg.vectors import dot, finite_or_zero, matvec, max_norm, norm, vecmat
from jaxtr._records.problem import Problem

# The start keeps this far from a bound, relative to the bound's size or the width of the box.
MARGIN = 0.01
LEAST_FIRST_SLACK = 0.1
# A dual is at least this share of its value on the central path.
LEAST_DUAL = 0.1


class Units(NamedTuple):
    """Sizes found at the start, which make the method indifferent to the problem's scale."""

    x: Array
    value: Array
    constraints: Array


class Interior(NamedTuple):
    """The point, in `Units`. Derivatives are per unit of `scale`."""

    linear: Linearisation
    units: Units
    gaps: Array
    """The distances to the bounds, in the problem's units; infinite where there is no bound."""
    offset: Array
    """How far the point lies from `linear.x`, which may have landed on a bound."""
    barrier: Array
    """The barrier parameter `μ`."""
    scale: Array
    """The shape of the region: each variable's unit, or its distance to a bound if less."""
    jacobian: Jacobian
    multipliers: Array
    duals: Array
    """The bounds' multipliers, each times its gap: `μ` on the central path."""
    target: Array
    """The violation at which a restoration will end, or 0 if there is none under way."""

    @property
    def restoring(self) -> Array:
        return self.target > 0

    @property
    def value(self) -> Array:
        return (self.linear.value + dot(self.linear.grad, self.offset)) / self.units.value

    @property
    def residual(self) -> Array:
        """The equalities, and the inequalities less their slacks."""
        slacks = self.gaps[0, self.offset.size :]
        values = scaled_constraints(self.linear, self.units, self.offset)
        return values - jnp.pad(slacks, (self.linear.eq.size, 0))

    @property
    def rates(self) -> Array:
        """The relative change of each gap along each scaled variable."""
        return signed(self.scale) / self.gaps

    @property
    def grad(self) -> Array:
        """The gradient of the barrier function `f − μ Σ log(gap)`."""
        grad = jnp.pad(self.linear.grad / self.units.value, (0, self.linear.ineq.size))
        return self.scale * grad - self.barrier * jnp.sum(self.rates, axis=0)

    @property
    def stationarity(self) -> Array:
        """What the multipliers leave of `grad`."""
        return self.grad - vecmat(self.multipliers, self.jacobian.matrix)

    @property
    def signed_multipliers(self) -> Array:
        """The multipliers, with zero for an inequality whose estimate is negative."""
        eq, ineq = jnp.split(self.multipliers, [self.linear.eq.size])
        return jnp.concatenate([eq, jnp.maximum(ineq, 0)])

    def with_multipliers(self, multipliers: Array) -> "Interior":
        """Set the multipliers. Each variable's nearer bound takes what they leave of `grad`."""
        rest = self.grad - vecmat(multipliers, self.jacobian.matrix)
        nearer = self.gaps == jnp.min(self.gaps, axis=0)
        duals = self.barrier + jnp.where(nearer, finite_or_zero(rest / self.rates), 0)
        duals = jnp.maximum(duals, LEAST_DUAL * self.barrier)
        return self._replace(multipliers=multipliers, duals=duals)

    def unscaled(self, multipliers: Array) -> Array:
        """Multipliers in the problem's own units."""
        return multipliers * self.units.value / self.units.constraints

    def hessian(self, lagrangian: Array) -> Array:
        """The primal-dual Hessian of the barrier problem, given that of the Lagrangian."""
        padded = jnp.pad(lagrangian / self.units.value, (0, self.linear.ineq.size))
        matrix = self.scale[:, None] * padded * self.scale
        # A fixed variable has no scale, and needs some curvature for the matrix to factorise.
        filler = (self.scale == 0) * jnp.maximum(max_norm(matrix), self.barrier)
        return matrix + jnp.diag(jnp.sum(self.duals * self.rates**2, axis=0) + filler)

    def fraction_inside(self, step: Array) -> Array:
        """How much of a scaled step can be taken while some of every gap is left."""
        left = jnp.clip(self.barrier, jnp.finfo(step.dtype).eps ** 0.5, 0.01)
        return 1 / jnp.maximum(jnp.max(-self.rates * step) / (1 - left), 1)

    def rounding(self, eps: float) -> tuple[Array, Array]:
        """The errors to expect in `value` and in the norm of `residual`."""
        linear, size = self.linear, jnp.abs(self.linear.x)
        value = (jnp.abs(linear.value) + dot(jnp.abs(linear.grad), size)) / self.units.value
        terms = jnp.abs(linear.constraints) + matvec(jnp.abs(linear.jacobian), size)
        return 10 * eps * value, 10 * eps * norm(terms / self.units.constraints)


def sides(lower: Array, upper: Array | float) -> Array:
    """Two rows as one array. Unlike a concatenation, this fuses with its neighbours."""
    return jnp.where(np.array([[True], [False]]), lower, upper)


def signed(vector: Array) -> Array:
    """The change of the gaps when the variables change by `vector`."""
    return sides(vector, -vector)


def limits(problem: Problem) -> Array:
    """The bounds on `x`, infinite where there are none."""
    return sides(*problem.bounds or (jnp.full_like(problem.start, -jnp.inf), jnp.inf))


def pushed_inside(problem: Problem, x: Array) -> Array:
    """The nearest point that keeps its margin from the bounds."""
    if problem.bounds is None:
        return x
    lower, upper = bounds = limits(problem)
    margin = MARGIN * jnp.minimum(jnp.maximum(jnp.abs(finite_or_zero(bounds)), 1), upper - lower)
    margin = jnp.where(margin > 0, margin, 0)
    return jnp.clip(x, lower + margin[0], upper - margin[1])


def find_units(problem: Problem, linear: Linearisation, bending: Array) -> Units:
    """Measure each function by its change over a typical move. `bending` is the gradient's."""
    x = typical_move(problem, linear.x)
    value = jnp.maximum(max_norm(linear.grad * x), 0.1 * max_norm(bending * x))
    changes = jnp.max(jnp.abs(linear.jacobian) * x, axis=1)
    sizes = (value, jnp.maximum(changes, jnp.abs(linear.constraints)))
    return Units(x, *(jnp.where(size > 0, size, 1) for size in sizes))


def typical_move(problem: Problem, x: Array) -> Array:
    """The size of each variable, or the width of its box if less: zero if it cannot move."""
    lower, upper = bounds = limits(problem)
    inside = jnp.all(signed(x) > bounds * signed(jnp.ones_like(x)), axis=0)
    return jnp.where(inside, jnp.minimum(jnp.maximum(jnp.abs(x), 1), upper - lower), 0)


def scaled_constraints(linear: Linearisation, units: Units, offset: Array) -> Array:
    """The constraints at `linear.x + offset`, to first order."""
    return (linear.constraints + matvec(linear.jacobian, offset)) / units.constraints


def distances(problem: Problem, units: Units, x: Array) -> Array:
    """The gaps between `x` and its bounds. A fixed variable needs no barrier, so it has none."""
    lower, upper = limits(problem)
    return jnp.where(units.x > 0, sides(x - lower, upper - x), jnp.inf)


def build(
    linear: Linearisation, units: Units, gaps: Array, slacks: Array, offset: Array, barrier: Array
) -> Interior:
    """Complete a point from the gaps of `x` and the slacks, and estimate its multipliers."""
    # A slack that rises to meet its inequality lowers both the barrier and the residual.
    slacks = jnp.maximum(slacks, scaled_constraints(linear, units, offset)[linear.eq.size :])
    # A variable that has far outgrown its unit takes a larger one.
    reach = jnp.where(units.x > 0, jnp.maximum(units.x, 0.01 * jnp.abs(linear.x)), 0)
    scale = jnp.concatenate([jnp.minimum(reach, jnp.min(gaps, axis=0)), slacks])
    gaps = jnp.concatenate([gaps, sides(slacks, jnp.inf)], axis=1)
    rows = linear.jacobian / units.constraints[:, None]
    slack_columns = -jnp.eye(len(rows), slacks.size, -linear.eq.size, rows.dtype)
    jacobian = decompose(jnp.concatenate([rows, slack_columns], axis=1) * scale)
    multipliers, duals, target = zeros_like((linear.constraints, gaps, barrier))
    point = Interior(
        linear, units, gaps, offset, barrier, scale, jacobian, multipliers, duals, target
    )
    return point.with_multipliers(jacobian.multipliers(point.grad))
