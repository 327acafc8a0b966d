"""The derivative of the root of a square system: `J dx = −F_θ dθ`."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtr._calls.program import Operands, Program
from jaxtr._implicit.parameters import Parameters, with_parameters
from jaxtr._implicit.tangents import guarded, pick
from jaxtr._linalg.vectors import max_norm
from jaxtr._problem.problem import Problem
from jaxtr._roots.solvers import GMRES, JacobianSolver
from jaxtr._xla.control import cond
from jaxtr.methods._roots import jacobian_solvers

# GMRES aims for a relative residual of `eps**WANTED`, and must reach `eps**NEEDED`.
WANTED, NEEDED = 0.85, 0.5
# To get so far, GMRES has this many times the restarts that it has for a step.
RESTART_FACTOR = 4


def applies(program: Program, operands: Operands) -> bool:
    """Whether this module differentiates the solve: a smooth root that has a `JacobianSolver`.

    Any other root is differentiated as a minimum of the sum of squares.
    """
    is_smooth = program.seeks_root and program.order >= 2
    return is_smooth and bool(jacobian_solvers(program.problem(operands)))


def changes(
    program: Program, operands: Operands, deltas: Parameters, x: Array, sound: Array
) -> dict[str, Any]:
    """The tangent of `x`, by name. A bound does not move a root, and other fields have none."""
    if not deltas:
        return {}
    constant, at = program.problem(lax.stop_gradient(operands)), lax.stop_gradient(x)

    def residuals(parameters: Parameters, x: Array) -> Array:
        output = program.output(with_parameters(operands, parameters), None, x)[0]
        return output / operands.units.root

    def change(primals: tuple, deltas: Parameters) -> dict[str, Array]:
        parameters, x = primals
        rhs = jax.jvp(lambda each: residuals(each, x), (parameters,), (deltas,))[1]
        dx = lax.custom_linear_solve(
            lambda vector: jax.jvp(lambda x: residuals(parameters, x), (x,), (vector,))[1],
            -rhs,
            lambda _, target: _solved(constant, at, target, transposed=False),
            lambda _, target: _solved(constant, at, target, transposed=True),
        )
        return {"x": dx}

    return guarded(sound, change, (pick(operands.captured, deltas), x), deltas)


def _solved(problem: Problem, x: Array, target: Array, transposed: bool) -> Array:
    """Solve with `J` or `Jᵀ`, by the first solver whose answer is finite. If none is, give NaN."""

    def by(solver: JacobianSolver, *others: JacobianSolver) -> Array:
        if isinstance(solver, GMRES):
            wanted, needed = problem.eps**WANTED, problem.eps**NEEDED
            solver = GMRES(wanted, needed, RESTART_FACTOR * solver.restarts)
        state = solver.at(problem, x, solver.blank(problem, x))
        found = solver.solve(state, problem, target, transposed)
        otherwise = partial(by, *others) if others else lambda: jnp.full_like(found, jnp.nan)
        return cond(max_norm(found) < jnp.inf, lambda: found, otherwise)

    return jnp.where(max_norm(target) == 0, 0, by(*jacobian_solvers(problem)))
