"""Derivatives of a solve, from its optimality conditions rather than from its steps."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import zero_from_primal

from jaxtr._calls.program import Operands, Program
from jaxtr._driver.state import Outcome
from jaxtr._implicit import roots
from jaxtr._implicit.conditions import Conditions
from jaxtr._implicit.parameters import Parameters, differentiable_in, placeholder, with_parameters
from jaxtr._implicit.tangents import guarded, perturbed, pick, substitute
from jaxtr._inputs.layout import Layout
from jaxtr._linalg.vectors import dot
from jaxtr._records.iteration import Multipliers
from jaxtr._records.status import Status
from jaxtr._xla.settings import solver_settings

FAILURES = (Status.NON_FINITE, Status.UNBOUNDED, Status.INFEASIBLE)


def differentiable(
    solve: Callable[[Operands], Outcome], program: Program
) -> Callable[[Operands], Outcome]:
    """`solve`, with implicit derivatives. Nothing is traced for them until one is taken."""
    solution = jax.custom_jvp(solve)

    @partial(solution.defjvp, symbolic_zeros=True)
    @solver_settings()
    def _(primals: tuple[Operands], tangents: tuple[Operands]) -> tuple[Outcome, Outcome]:
        # Calling the differentiable solve, not the plain one, gives the higher derivatives.
        outcome = solution(*primals)
        zeros = zero_from_primal(outcome, symbolic_zeros=True)
        operands = primals[0].in_units(outcome.units)
        changes = _changes(program, operands, *tangents, outcome)
        posed = zeros.report.point._replace(**operands.units.converted(changes))
        point, report = zeros.point._replace(**changes), zeros.report._replace(point=posed)
        return outcome, zeros._replace(point=point, report=report)

    return solution


def is_sound(status: Array) -> Array:
    """Whether a solve with this status ended at a usable point, converged or not."""
    return jnp.all(status != jnp.array(FAILURES, status.dtype))


def _changes(
    program: Program, operands: Operands, tangent: Operands, outcome: Outcome
) -> dict[str, Any]:
    """The tangents of the fields of the final point that have one."""
    deltas = perturbed(tangent.captured), perturbed(tangent.bounds)
    if not any(deltas):
        return {}
    if roots.applies(program, operands):
        return roots.changes(
            program, operands, deltas[0], outcome.point.x, is_sound(outcome.status)
        )
    inputs = pick(operands.captured, deltas[0]), pick(operands.bounds, deltas[1])
    conditions = Conditions(program, operands, outcome.point, inputs[0])
    lagrangian, size = conditions.lagrangian, operands.start.size
    at_lower, at_upper, _ = conditions.active

    def forced(z: Array, bounds: dict[int, Array]) -> Array:
        """How far the active bounds carry their variables."""
        lower, upper = conditions.on_bounds
        carried = jnp.where(lower, bounds.get(0, 0), jnp.where(upper, bounds.get(1, 0), 0))
        return jnp.zeros_like(z).at[:size].add(carried.astype(z.dtype) / operands.units.x)

    def value_change(primals: tuple, deltas: tuple) -> Array:
        # The envelope theorem: the free unknowns do not move the Lagrangian, so there is no solve.
        (parameters, _), z = primals
        return jax.jvp(lagrangian, (z, parameters), (forced(z, deltas[1]), deltas[0]))[1]

    def point_change(primals: tuple, deltas: tuple) -> dict[str, Any]:
        (parameters, _), z = primals

        def gradient_change(z: Array, dz: Array) -> Array:
            return jax.jvp(jax.grad(lagrangian), (z, parameters), (dz, deltas[0]))[1]

        dz = forced(z, deltas[1])
        target = jnp.where(conditions.free, -gradient_change(z, dz), 0)
        dz = jnp.where(conditions.free, conditions.solve(z, parameters, target), dz)
        changes = {"x": dz[:size], "grad": gradient_change(z[:size], dz[:size])}
        if outcome.point.multipliers is None:
            return changes
        eq, ineq = jnp.split(dz[size:], [outcome.point.multipliers.eq.size])
        force = gradient_change(z, dz)[:size]
        lower, upper = jnp.where(at_lower, force, 0), jnp.where(at_upper & ~at_lower, -force, 0)
        return {**changes, "multipliers": Multipliers(eq, ineq, lower, upper)}

    sound, primals = is_sound(outcome.status), (inputs, conditions.unknowns)
    return {
        "value": guarded(sound, value_change, primals, deltas),
        **guarded(sound & conditions.informative, point_change, primals, deltas),
    }


def auxiliary(program: Program, operands: Operands, outcome: Outcome) -> list[Array]:
    """The arrays of `aux` at the final point, with derivatives that fail as those of `x` do."""
    evaluate = program.aux

    @jax.custom_jvp
    def aux(operands: Operands, x: Array, status: Array) -> list[Array]:
        return evaluate(operands, x)

    @partial(aux.defjvp, symbolic_zeros=True)
    @solver_settings()
    def _(primals: tuple, tangents: tuple) -> tuple[list[Array], list[Array]]:
        (operands, x, status), output = primals, aux(*primals)
        zeros = zero_from_primal(output, symbolic_zeros=True)
        floats = {
            index: placeholder(leaf)
            for index, leaf in enumerate(output)
            if jnp.issubdtype(leaf.dtype, jnp.inexact)
        }
        deltas = perturbed(tangents[0].captured), perturbed(tangents[1])
        if not (floats and any(deltas)):
            return output, zeros
        layout, size = Layout(floats), x.size

        # As the gradient of a scalar in its weights, `aux` gets derivatives even by differences.
        def weighted(z: Array, operands: Operands) -> Array:
            flat = layout.flatten(pick(evaluate(operands, z[:size]), floats))
            return dot(z[size:], flat).astype(z.dtype)

        def float_leaves(parameters: Parameters, x: Array) -> dict[int, Array]:
            if program.order >= 2:
                return pick(evaluate(with_parameters(operands, parameters), x), floats)
            z = jnp.pad(x, (0, layout.flatten(floats).size))
            gradient = jax.grad(differentiable_in(weighted, program, operands))(z, parameters)
            return layout.unflatten(gradient[size:])

        def change(primals: tuple, deltas: tuple) -> Any:
            (parameters, _), x = primals
            return jax.jvp(float_leaves, (parameters, x), deltas)[1]

        # After a failed solve the tangent of `x` is NaN already, at every order.
        inputs = pick(operands.captured, deltas[0]), jax.lax.stop_gradient(x)
        dense = deltas[0], deltas[1].get(0, jnp.zeros_like(x))
        return output, substitute(zeros, guarded(is_sound(status), change, (inputs, x), dense))

    return aux(operands, outcome.point.x, outcome.status)
