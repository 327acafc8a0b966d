"""A point strictly inside the bounds and the inequalities, as the barrier method sees it.

Its variables are `x` followed by a slack `s ≥ 0` for each inequality, so that every constraint is
an equation and every limit is a bound. Arrays with two rows hold the lower bounds' entries and
then the upper bounds'.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtr._constrained.kkt.interface import BarrierHessian, Jacobian, KKTSolver
from jaxtr._constrained.lagrangian import Linearisation
from jaxtr._linalg.matrices import Symmetric
from jaxtr._linalg.vectors import after, dot, finite_or_zero, halves, norm
from jaxtr._problem.problem import Problem
from jaxtr._xla.control import zeros_like
from jaxtr._xla.reductions import largest, total

# A dual is at least this share of its value on the central path, if it is a least-squares estimate.
LEAST_DUAL = 0.1
# A dual from a direct step may fall to this share, but no lower, or its bound loses its curvature.
FAINTEST_DUAL = 1e-6
# `κ` of Wächter and Biegler (2006). Without it, a bound would push a variable that nothing holds
# to infinity.
DAMPING = 1e-4


class Sizes(NamedTuple):
    """Those at the first point, by which the method weighs each variable and function."""

    x: Array
    value: Array
    constraints: Array


class Interior(NamedTuple):
    """The point, in `Sizes`. Derivatives are per unit of `scale`."""

    linear: Linearisation
    sizes: Sizes
    gaps: Array
    """The distances to the bounds, in the problem's units; infinite where there is no bound."""
    offset: Array
    """How far the point lies from `linear.x`, which may have landed on a bound."""
    barrier: Array
    """The barrier parameter `μ`."""
    jacobian: Jacobian
    multipliers: Array
    duals: Array
    """The bounds' multipliers, each times its gap: `μ` on the central path."""
    target: Array
    """The violation at which a restoration will end, or 0 if there is none under way."""

    @property
    def scale(self) -> Array:
        """The shape of the region: each variable's unit, or its distance to a bound if less."""
        return self.jacobian.scale

    @property
    def slacks(self) -> Array:
        return after(self.gaps[0], self.offset.size)

    @property
    def walls(self) -> Array:
        """How many of the gaps are finite."""
        return total(jnp.isfinite(self.gaps).astype(self.gaps.dtype))

    @property
    def first_sizes(self) -> Array:
        return self.sizes.constraints

    @property
    def weights(self) -> Array:
        return 1 / self.sizes.constraints

    @property
    def value_unit(self) -> Array:
        return self.sizes.value

    @property
    def restoring(self) -> Array:
        return self.target > 0

    @property
    def value(self) -> Array:
        return (self.linear.value + dot(self.linear.grad, self.offset)) / self.sizes.value

    @property
    def residual(self) -> Array:
        """The equalities, and the inequalities less their slacks."""
        values = scaled_constraints(self.linear, self.sizes, self.offset)
        return values - jnp.pad(self.slacks, (self.linear.eq.size, 0))

    @property
    def rates(self) -> Array:
        """The relative change of each gap along each scaled variable."""
        return signed(self.scale) / self.gaps

    @property
    def grad(self) -> Array:
        """The gradient of the barrier function `f − μ Σ (log(gap) − κ gap)`."""
        grad = jnp.pad(self.linear.grad / self.sizes.value, (0, self.linear.ineq.size))
        return self.scale * grad - self.barrier * jnp.sum(self.rates * (1 - self.damping), axis=0)

    @property
    def damping(self) -> Array:
        """The linear terms `κ gap` of the barrier, for the variables with a bound on one side."""
        sizes = jnp.pad(self.sizes.x, (0, self.linear.ineq.size))
        one_sided = jnp.isfinite(self.gaps) & jnp.isinf(jnp.max(self.gaps, axis=0)) & (sizes > 0)
        return jnp.where(one_sided, DAMPING * self.gaps / sizes, 0)

    @property
    def stationarity(self) -> Array:
        """What the multipliers leave of `grad`."""
        return self.grad - self.jacobian.rmatvec(self.multipliers)

    @property
    def signed_multipliers(self) -> Array:
        """The multipliers, with zero for an inequality whose estimate is negative."""
        eq, ineq = halves(self.multipliers, self.linear.eq.size)
        return jnp.concatenate([eq, jnp.maximum(ineq, 0)])

    def with_multipliers(self, multipliers: Array) -> "Interior":
        """Set the multipliers. Each variable's nearer bound takes what they leave of `grad`."""
        rest = self.grad - self.jacobian.rmatvec(multipliers)
        nearer = self.gaps == jnp.min(self.gaps, axis=0)
        duals = self.barrier + jnp.where(nearer, finite_or_zero(rest / self.rates), 0)
        duals = jnp.maximum(duals, LEAST_DUAL * self.barrier)
        return self._replace(multipliers=multipliers, duals=duals)

    def unscaled(self, multipliers: Array) -> Array:
        """Multipliers in the problem's own units."""
        return multipliers * self.sizes.value / self.sizes.constraints

    def with_duals(self, multipliers: Array, duals: Array) -> "Interior":
        """Set both. The multiplier of an inequality is that of its slack's bound."""
        duals = jnp.where(
            jnp.isinf(self.gaps), self.barrier, jnp.maximum(duals, FAINTEST_DUAL * self.barrier)
        )
        forces = after(duals[0], self.offset.size) / self.slacks
        multipliers = jnp.concatenate([halves(multipliers, self.linear.eq.size)[0], forces])
        return self._replace(multipliers=multipliers, duals=duals)

    def hessian(self, lagrangian: Symmetric, divisor: Array, shift: Array) -> BarrierHessian:
        """The barrier problem's primal-dual Hessian over `divisor`, given the Lagrangian's.

        `shift` is added to the curvature of each entry of `x`, in its sizes.
        """
        root = lax.rsqrt(self.sizes.value) * lax.rsqrt(divisor)
        typical = _reach(self.sizes, self.linear.x)
        shares = finite_or_zero(self.scale / jnp.pad(typical, (0, self.linear.ineq.size)))
        diagonal = (jnp.sum(self.duals * self.rates**2, axis=0) + shift * shares**2) / divisor
        return BarrierHessian(
            lagrangian, root * self.scale[: typical.size], diagonal, root * typical
        )

    def distance(self, step: Array) -> Array:
        """How far a scaled step moves `x`, relative to its sizes, however near the bounds are."""
        reach = _reach(self.sizes, self.linear.x)
        return norm((self.scale * step)[: reach.size] / jnp.where(reach > 0, reach, 1))

    def fraction_inside(self, step: Array) -> Array:
        """How much of a scaled step can be taken while some of every gap is left."""
        return self.fraction_of(self.rates * step)

    def fraction_of(self, changes: Array) -> Array:
        """How much of some relative changes leaves a little of everything that they change."""
        left = jnp.clip(self.barrier, jnp.finfo(changes.dtype).eps ** 0.5, 0.01)
        return 1 / jnp.maximum(largest(-changes) / (1 - left), 1)

    def rounding(self, eps: float) -> tuple[Array, Array]:
        """The errors to expect in `value` and in the norm of `residual`."""
        linear, size = self.linear, jnp.abs(self.linear.x)
        value = (jnp.abs(linear.value) + dot(jnp.abs(linear.grad), size)) / self.sizes.value
        terms = jnp.abs(linear.constraints) + linear.jacobian.sizes.times(size)
        return 10 * eps * value, 10 * eps * norm(terms / self.sizes.constraints)


def sides(lower: Array, upper: Array | float) -> Array:
    """Two rows as one array. Unlike a concatenation, this fuses with its neighbours."""
    return jnp.where(np.array([[True], [False]]), lower, upper)


def signed(vector: Array) -> Array:
    """The change of the gaps when the variables change by `vector`."""
    return sides(vector, -vector)


def limits(problem: Problem) -> Array:
    """The bounds on `x`, infinite where there are none."""
    return sides(*problem.bounds or (jnp.full_like(problem.start, -jnp.inf), jnp.inf))


def scaled_constraints(linear: Linearisation, sizes: Sizes, offset: Array) -> Array:
    """The constraints at `linear.x + offset`, to first order."""
    return (linear.constraints + linear.jacobian.times(offset)) / sizes.constraints


def distances(problem: Problem, sizes: Sizes, x: Array) -> Array:
    """The gaps between `x` and its bounds. A fixed variable needs no barrier, so it has none."""
    lower, upper = limits(problem)
    return jnp.where(sizes.x > 0, sides(x - lower, upper - x), jnp.inf)


def _reach(sizes: Sizes, x: Array) -> Array:
    """A variable that has far outgrown its unit takes a larger one."""
    return jnp.where(sizes.x > 0, jnp.maximum(sizes.x, 0.01 * jnp.abs(x)), 0)


def build(
    kkt: KKTSolver,
    linear: Linearisation,
    sizes: Sizes,
    gaps: Array,
    slacks: Array,
    offset: Array,
    barrier: Array,
) -> Interior:
    """Complete a point, but for its multipliers, from the gaps of `x` and the slacks."""
    # A slack that rises to meet its inequality lowers both the barrier and the residual.
    slacks = jnp.maximum(slacks, after(scaled_constraints(linear, sizes, offset), linear.eq.size))
    scale = jnp.concatenate([jnp.minimum(_reach(sizes, linear.x), jnp.min(gaps, axis=0)), slacks])
    gaps = jnp.concatenate([gaps, sides(slacks, jnp.inf)], axis=1)
    jacobian = kkt.prepared(Jacobian(linear.jacobian, 1 / sizes.constraints, scale))
    multipliers, duals, zero = zeros_like((linear.constraints, gaps, barrier))
    return Interior(linear, sizes, gaps, offset, barrier, jacobian, multipliers, duals, zero)


def estimated(
    kkt: KKTSolver, here: Interior, stabilise: Array | bool
) -> tuple[Array, Array, Array]:
    """The least-squares multipliers, their duals, and the shortest step to the constraints."""
    newton, multipliers = kkt.estimates(here.jacobian, here.residual, here.grad, stabilise)
    return multipliers, here.with_multipliers(multipliers).duals, newton
