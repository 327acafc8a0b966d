"""A point strictly inside the bounds and the inequalities, as the barrier method sees it.

Its variables are `x` followed by a slack `s ≥ 0` for each inequality, so that every constraint is
an equation and every limit is a bound. A *gap* is the distance to a bound, and a *dual* is a
bound's multiplier times its gap. Arrays with two rows hold the lower bounds' entries and then the
upper bounds'.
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

# A dual from a least-squares estimate is at least this share of `μ`.
LEAST_ESTIMATED_DUAL = 0.1
# A dual from a direct step is at least this share of `μ`, or its bound would add no curvature.
LEAST_DIRECT_DUAL = 1e-6
# The weight `κ` of the barrier's linear term (Wächter and Biegler 2006). Without it, a bound would
# push a variable that nothing else holds to infinity.
DAMPING = 1e-4
# An equality's gradient is vanishing if a typical move changes it by under this share of its size.
VANISHING = 0.01
# The ridge on such an equality's multiplier, in the least-squares estimate, is this times the
# violation.
STABILISATION = 0.01


class Sizes(NamedTuple):
    """The typical sizes of the variables and the functions, measured at the first point."""

    x: Array
    """Zero for a variable that its bounds fix."""
    value: Array
    constraints: Array
    gaps: Array
    """Each variable's distance to its nearer bound, or its size if that is more."""


class Interior(NamedTuple):
    """An iterate. Its functions are divided by their `sizes`, and its steps by `scale`.

    `first_sizes`, `weights` and `value_unit` are what `_termination` asks of a point.
    """

    linear: Linearisation
    sizes: Sizes
    gaps: Array
    """The distances to the bounds, in the problem's units; infinite where there is no bound."""
    offset: Array
    """The iterate minus `linear.x`. It is nonzero after a warm start, or `phases.land`."""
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
        """The unit of each variable's step: its size, or its distance to a bound if less."""
        return self.jacobian.scale

    @property
    def slacks(self) -> Array:
        return after(self.gaps[0], self.offset.size)

    @property
    def bound_count(self) -> Array:
        """The number of finite bounds, including the slacks'."""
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
        """The scaled objective at `linear.x + offset`, to first order."""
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
        """The barrier's linear terms `κ gap / size`, for each entry of `x` with just one bound."""
        sizes = jnp.pad(self.sizes.gaps, (0, self.linear.ineq.size))
        one_sided = jnp.isfinite(self.gaps) & jnp.isinf(jnp.max(self.gaps, axis=0)) & (sizes > 0)
        return jnp.where(one_sided, DAMPING * self.gaps / sizes, 0)

    @property
    def stationarity(self) -> Array:
        """The gradient of the barrier problem's Lagrangian."""
        return self.grad - self.jacobian.rmatvec(self.multipliers)

    @property
    def signed_multipliers(self) -> Array:
        """The multipliers, with zero for an inequality whose estimate is negative."""
        eq, ineq = halves(self.multipliers, self.linear.eq.size)
        return jnp.concatenate([eq, jnp.maximum(ineq, 0)])

    def with_multipliers(self, multipliers: Array) -> "Interior":
        """Set the multipliers, and estimate the duals.

        Each variable's nearer bound balances what the multipliers leave of `grad`.
        """
        rest = self.grad - self.jacobian.rmatvec(multipliers)
        nearer = self.gaps == jnp.min(self.gaps, axis=0)
        duals = self.barrier + jnp.where(nearer, finite_or_zero(rest / self.rates), 0)
        duals = jnp.maximum(duals, LEAST_ESTIMATED_DUAL * self.barrier)
        return self._replace(multipliers=multipliers, duals=duals)

    def unscaled(self, multipliers: Array) -> Array:
        """Multipliers in the problem's own units."""
        return multipliers * self.sizes.value / self.sizes.constraints

    def with_duals(self, multipliers: Array, duals: Array) -> "Interior":
        """Set the multipliers and the duals. An inequality's multiplier is that of its slack."""
        duals = jnp.where(
            jnp.isinf(self.gaps), self.barrier, jnp.maximum(duals, LEAST_DIRECT_DUAL * self.barrier)
        )
        forces = after(duals[0], self.offset.size) / self.slacks
        multipliers = jnp.concatenate([halves(multipliers, self.linear.eq.size)[0], forces])
        return self._replace(multipliers=multipliers, duals=duals)

    def hessian(self, lagrangian: Symmetric, divisor: Array, shift: Array) -> BarrierHessian:
        """The barrier problem's primal-dual Hessian over `divisor`, given the Lagrangian's.

        `shift` is added to the curvature of each entry of `x`, in its sizes.
        """
        root = lax.rsqrt(self.sizes.value) * lax.rsqrt(divisor)
        typical = _current_sizes(self.sizes, self.linear.x)
        shares = finite_or_zero(self.scale / jnp.pad(typical, (0, self.linear.ineq.size)))
        diagonal = (jnp.sum(self.duals * self.rates**2, axis=0) + shift * shares**2) / divisor
        return BarrierHessian(
            lagrangian, root * self.scale[: typical.size], diagonal, root * typical
        )

    def distance(self, step: Array) -> Array:
        """How far a scaled step moves `x`, relative to its sizes, however near the bounds are."""
        sizes = _current_sizes(self.sizes, self.linear.x)
        return norm((self.scale * step)[: sizes.size] / jnp.where(sizes > 0, sizes, 1))

    def fraction_inside(self, step: Array) -> Array:
        """The share of a scaled step that keeps the point strictly inside its bounds."""
        return self.fraction_to_boundary(self.rates * step)

    def fraction_to_boundary(self, changes: Array) -> Array:
        """The fraction-to-boundary rule: the share of relative `changes` that may be taken.

        Each quantity keeps at least a share `μ` of itself, clipped to between `√ε` and 1%.
        """
        left = jnp.clip(self.barrier, jnp.finfo(changes.dtype).eps ** 0.5, 0.01)
        return 1 / jnp.maximum(largest(-changes) / (1 - left), 1)

    def rounding(self, eps: float) -> tuple[Array, Array]:
        """The errors to expect in `value` and in the norm of `residual`."""
        linear, size = self.linear, jnp.abs(self.linear.x)
        value = (jnp.abs(linear.value) + dot(jnp.abs(linear.grad), size)) / self.sizes.value
        terms = jnp.abs(linear.constraints) + linear.jacobian.sizes.times(size)
        return 10 * eps * value, 10 * eps * norm(terms / self.sizes.constraints)


def sides(lower: Array, upper: Array | float) -> Array:
    """Stack `lower` above `upper`. Unlike a concatenation, XLA fuses this with its neighbours."""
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


def _current_sizes(sizes: Sizes, x: Array) -> Array:
    """Each variable's size, raised to 1% of `|x|` if it has grown that far; zero if it is fixed."""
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
    """Make an `Interior`, with zero multipliers, from the gaps of `x` and the slacks."""
    # Raising a slack to its inequality's value lowers both the barrier and the residual.
    slacks = jnp.maximum(slacks, after(scaled_constraints(linear, sizes, offset), linear.eq.size))
    scale = jnp.concatenate(
        [jnp.minimum(_current_sizes(sizes, linear.x), jnp.min(gaps, axis=0)), slacks]
    )
    gaps = jnp.concatenate([gaps, sides(slacks, jnp.inf)], axis=1)
    jacobian = kkt.prepared(Jacobian(linear.jacobian, 1 / sizes.constraints, scale))
    multipliers, duals, zero = zeros_like((linear.constraints, gaps, barrier))
    return Interior(linear, sizes, gaps, offset, barrier, jacobian, multipliers, duals, zero)


def estimated(
    kkt: KKTSolver, here: Interior, stabilise: Array | bool
) -> tuple[Array, Array, Array]:
    """The least-squares multipliers, their duals, and the shortest step to the constraints.

    To `stabilise`, the multiplier of an equality whose gradient is vanishing gets a ridge. Exact,
    it would be huge, and would swamp the Hessian and the penalty.
    """
    linear, residual = here.linear, here.residual
    changes = linear.jacobian.squares.times(here.sizes.x**2) * here.weights**2
    vanishing = (changes < VANISHING**2) & (jnp.arange(residual.size) < linear.eq.size)
    ridge = jnp.where(vanishing & stabilise, STABILISATION * norm(residual), 0)
    newton, multipliers = kkt.estimates(here.jacobian, residual, here.grad, ridge)
    return multipliers, here.with_multipliers(multipliers).duals, newton
