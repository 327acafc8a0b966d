"""The optimality conditions at a solution, and the linear system that their derivative gives.

The unknowns `z` are `x` and then the multipliers of `eq` and `ineq`. Some are held: a variable at
an active bound, and the multiplier of an inactive inequality. In the others the Lagrangian `L` is
stationary, so `L_zz dz = −L_zθ dθ` for any change `dθ` of the parameters.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtr._calls.program import Operands, Program
from jaxtr._constrained.kkt.choice import kkt_solver
from jaxtr._implicit import squares
from jaxtr._implicit.differences import product_noise
from jaxtr._implicit.parameters import Parameters, differentiable_in
from jaxtr._implicit.primal_dual import primal_dual_solver
from jaxtr._linalg import symmetric
from jaxtr._linalg.balancing import estimated_inverse_diagonal, inverse_root
from jaxtr._linalg.vectors import after, irregular, max_norm
from jaxtr._problem import orthants
from jaxtr._problem.derivatives import columns
from jaxtr._problem.problem import Problem
from jaxtr._records.iteration import Point
from jaxtr._sparsity.host import NO_TICKET
from jaxtr._sparsity.matrix import HostMatrix, assembled
from jaxtr._subproblems.definite import definite_solve
from jaxtr._subproblems.quadratic import Sparse
from jaxtr._tracing import survey
from jaxtr.methods._sparse import ever_pays

# Up to this many unknowns the matrix is formed and decomposed, at a cost that grows as their cube.
MAX_FORMED = 500
# No constraint farther away than this, relative to the size of `x`, is taken for active.
NEAR = 1e-2


@dataclass(frozen=True, eq=False)
class Conditions:
    """The active set, the Lagrangian and its linear system, at the point that a solve returned."""

    program: Program
    operands: Operands
    point: Point
    parameters: Parameters

    @cached_property
    def lagrangian(self) -> Callable[[Array, Parameters], Array]:
        """`L(z, parameters)`. With no multipliers, or zero ones, it is the objective."""
        # Derivatives in the parameters must see the function itself, not a stand-in for it.
        program = replace(self.program, mode="reverse", constraint_modes={})
        size = self.point.x.size

        def lagrangian(z: Array, operands: Operands) -> Array:
            problem, x = program.problem(operands), z[:size]
            return problem.value(x) if z.size == size else problem.lagrangian(x, z[size:])

        return differentiable_in(lagrangian, program, self.operands)

    @cached_property
    def _problem(self) -> Problem:
        return self.program.problem(lax.stop_gradient(self.operands))

    @cached_property
    def active(self) -> tuple[Array, Array, Array]:
        """Which lower bounds, upper bounds and inequalities hold the solution in place."""
        smooth, point = orthants.entered(self._problem, lax.stop_gradient(self.point))
        x, multipliers = point.x, point.multipliers
        lower, upper = smooth.bounds or (-jnp.inf, jnp.inf)
        inequalities = jnp.zeros(0, bool)
        if multipliers is None:
            force, at_lower, at_upper = point.grad, x <= lower, x >= upper
        else:
            # A bound that the run stopped just short of has no multiplier, but it has a force.
            pull_back = jax.vjp(self._problem.constraints, x)[1]
            force = point.grad - pull_back(jnp.concatenate(multipliers[:2]))[0]
            held = multipliers.lower - multipliers.upper
            force = jnp.where((x <= lower) | (x >= upper), held, force)
            binds = self._activity_test(point)
            at_lower, at_upper = binds(x - lower, force), binds(upper - x, -force)
            if (problem := self._problem).ineq is not None:
                values, jacobian = kkt_solver(problem).linearise(problem, x)
                slopes = jnp.sqrt(
                    after(jacobian.squares.times(jnp.ones_like(x)), problem.equalities)
                )
                distances = after(values, problem.equalities) / slopes
                inequalities = binds(distances, multipliers.ineq * slopes)
        return at_lower & (force >= 0), at_upper & (force <= 0), inequalities

    @property
    def on_bounds(self) -> tuple[Array, Array]:
        """Which variables the caller's lower and upper bounds hold, as opposed to an L1 term."""
        (at_lower, at_upper, _), problem = self.active, self._problem
        if problem.l1 is None or problem.bounds is None:
            return at_lower, at_upper
        x, (lower, upper) = self.point.x, problem.bounds
        return at_lower & (x <= lower), at_upper & (x >= upper)

    def _activity_test(self, point: Point) -> Callable[[Array, Array], Array]:
        """A test `(distance, force) ↦ active` for a constraint, where `force` is its multiplier.

        A barrier leaves neither of the two exactly zero. A constraint is active if its force, were
        it released, would carry `x` across that distance.
        """
        assert point.multipliers is not None
        z = jnp.concatenate([point.x, point.multipliers.eq, point.multipliers.ineq])
        size = jnp.maximum(max_norm(point.x), 1)
        variables = jnp.arange(z.size) < point.x.size
        curving = max_norm(self._hessian_product(z, variables)(irregular(z)))
        stiffness = jnp.nan_to_num(curving, posinf=0) + max_norm(point.grad) / size
        return lambda distance, force: (
            (distance <= 0) | ((distance < NEAR * size) & (force > stiffness * distance))
        )

    @cached_property
    def unknowns(self) -> Array:
        """`z`: the point and its multipliers, with zeros for the inactive inequalities."""
        x, multipliers = self.point.x, self.point.multipliers
        if survey.takes_modulus(self.program.functions["fun"].body):
            # JAX's second derivative of `abs(z) ** 2` is wrong at a complex zero, but correct a few
            # roundings away.
            beside = x + 4 * self.program.eps * jnp.where(x == 0, 1, x)
            x += lax.stop_gradient(jnp.clip(beside, *self._problem.bounds or ()) - x)
        if multipliers is None:
            return x
        return jnp.concatenate([x, multipliers.eq, jnp.where(self.active[2], multipliers.ineq, 0)])

    @cached_property
    def free(self) -> Array:
        """Which entries of `z` are not held."""
        at_lower, at_upper, inequalities = self.active
        equalities = jnp.ones(self.unknowns.size - at_lower.size - inequalities.size, bool)
        return jnp.concatenate([~(at_lower | at_upper), equalities, inequalities])

    def _hessian_product(self, z: Array, free: Array) -> symmetric.Linear:
        """The product with `L_zz` among the free unknowns. No derivative passes through it."""
        z, parameters = lax.stop_gradient((z, self.parameters))
        _, linear = jax.linearize(lambda z: jax.grad(self.lagrangian)(z, parameters), z)
        return lambda vector: lax.stop_gradient(jnp.where(free, linear(free * vector), 0))

    @cached_property
    def _product(self) -> symmetric.Linear:
        return self._hessian_product(self.unknowns, self.free)

    @property
    def informative(self) -> Array:
        """Whether `L_zz` is finite, and not so flat that every `dz` would satisfy the system."""
        size = max_norm(self._product(irregular(self.unknowns) + jnp.zeros_like(self.unknowns)))
        return jnp.isfinite(size) & ((size > 0) | ~jnp.any(self.free))

    def solve(self, z: Array, parameters: Parameters, target: Array) -> Array:
        """The free part of `dz` with `L_zz dz = target`, differentiable in all three."""
        free, solver = self.free, self._solver()

        def product(vector: Array) -> Array:
            gradient = lambda z: jax.grad(self.lagrangian)(z, parameters)  # noqa: E731
            return jnp.where(free, jax.jvp(gradient, (z,), (free * vector,))[1], 0)

        def solve(_: Any, target: Array) -> Array:
            return solver(jnp.where(free, target, 0))

        return lax.custom_linear_solve(product, target, solve, symmetric=True)

    def _solver(self) -> symmetric.Linear:
        """`target ↦ dz`, by the method that suits the system's size and structure."""
        program, problem, product = self.program, self._problem, self._product
        z = lax.stop_gradient(self.unknowns)
        noise = min(program.eps, float(jnp.finfo(jnp.float32).eps))
        if program.order < 2:
            noise = product_noise(program.mode, noise)
        constrained = z.size > problem.size
        if constrained and program.order >= 2 and (z.size > MAX_FORMED or problem.structure):
            return primal_dual_solver(problem, z, self.free, noise)
        if z.size <= MAX_FORMED and squares.applies(problem):
            return squares.squares_solver(problem, z, self.free, noise)
        if z.size <= MAX_FORMED or constrained:
            matrix = columns(product, replace(problem, start=z))
            return symmetric.dense_solver(matrix, problem.size, noise)
        if (given := problem.precondition) is not None:
            return symmetric.iterative_solver(product, lambda v: self.free * given(v, z), noise)
        if (factor := self._sparse_factor()) is not None:
            return symmetric.iterative_solver(product, factor, noise)
        diagonal = self.free * estimated_inverse_diagonal(product, z)[0]
        return symmetric.iterative_solver(product, lambda v: diagonal * v, noise)

    def _sparse_factor(self) -> symmetric.Linear | None:
        """A preconditioner that solves with the sparse curvature, or `None` if it would not pay."""
        problem, x = self._problem, lax.stop_gradient(self.unknowns)
        if (structure := problem.structure) is None or not ever_pays(problem):
            return None
        matrix = HostMatrix(structure, assembled(structure, problem.structured(), x, NO_TICKET))
        weights = self.free * inverse_root(jnp.abs(matrix.diagonal))
        # Away from a minimum, or where it is flat, the matrix may need a shift.
        solve = definite_solve(Sparse(weights, matrix, weights))
        return lambda vector: weights * solve(weights * vector)
