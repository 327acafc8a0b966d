"""Posing a call on a flat vector, as a program and its operands."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxtr._calls.call import Inputs
from jaxtr._calls.program import Operands, Program, ravel
from jaxtr._inputs.layout import Layout
from jaxtr._inputs.leaves import is_variable
from jaxtr._problem import differentiability
from jaxtr._problem.losses import LOSSES, reweighted, robust
from jaxtr._problem.problem import LONG_PROGRAM, MAX_DENSE_SIZE, WarmStart
from jaxtr._problem.samples import on_batch
from jaxtr._problem.units import power_of_two
from jaxtr._sparsity.finding import refusal
from jaxtr._tracing import costs, kinds, survey
from jaxtr._tracing.closures import Traced, trace

# The gradient of plain arithmetic costs at most about this many evaluations of its value.
GRADIENT_COST = 3


def prepare(
    inputs: Inputs, loss: str | None, seeks_root: bool = False
) -> tuple[Program, Operands, Layout]:
    """Pose the call on a flat vector. `loss` is `None` except for least squares."""
    layout = Layout(inputs.x0, inputs.interleaving)
    start = layout.flatten(inputs.x0)
    precisions = [layout.eps]

    def constraint(name: str, x: Array) -> Any:
        return inputs.functions[name](layout.unflatten(x), *inputs.args)

    def evaluate(places: Array | None, x: Array) -> Any:
        return inputs.objective(places, layout.unflatten(x))

    def objective(places: Array | None, x: Array) -> tuple[Array, Any]:
        output, aux = evaluate(places, x)
        precisions.extend(float(jnp.finfo(leaf.dtype).eps) for leaf in output if is_variable(leaf))
        return flat_objective(output, loss, inputs.f_scale, x.dtype), aux

    def precondition(vector: Array, x: Array) -> Array:
        points = layout.unflatten(vector, others=False), layout.unflatten(x)
        return layout.flatten(inputs.functions["preconditioner"](*points, *inputs.args))

    def weighted(x: Array, caution: Array) -> Array:
        assert loss is not None
        return reweighted(ravel(evaluate(None, x)[0], x.dtype), loss, inputs.f_scale, caution)

    places = inputs.batches.examples(start)
    # A sparse structure refers to the function's sums by position, so it must not be vectorised.
    shortened = partial(trace, longest=math.inf if inputs.structure else LONG_PROGRAM)
    traced = {name: shortened(objective, own, start) for name, own in places.items()}
    if loss is not None and LOSSES[loss] and inputs.structure and inputs.structure.squares:
        traced["reweighted"] = trace(weighted, start, start[0])
    for name in inputs.constraints:
        traced[name] = shortened(partial(constraint, name), start)
    if "preconditioner" in inputs.functions:
        traced["preconditioner"] = trace(precondition, start, start)

    captured = {name: values for name, (_, values) in traced.items()}
    if inputs.l1 is not None:
        # A traced weight cannot be checked earlier. A negative one becomes NaN, and ends the solve.
        weights = layout.spread(inputs.l1)
        captured["l1"] = [jnp.where(weights >= 0, weights, jnp.nan)]
    gtol = None if inputs.gtol is None else inputs.gtol.astype(start.dtype)
    bounds = inputs.bounds and (layout.spread(inputs.bounds[0]), layout.spread(inputs.bounds[1]))
    if inputs.fixed is not None:
        held, (lower, upper) = layout.spread(inputs.fixed) != 0, bounds or (-jnp.inf, jnp.inf)
        bounds = jnp.where(held, start, lower), jnp.where(held, start, upper)
    operands = Operands(
        start, bounds, None, gtol, inputs.max_steps, captured, first_rows=inputs.first_rows
    )
    if inputs.warm_start is not None:
        operands = operands._replace(warm_start=_flat_warm_start(inputs, start))
    if inputs.x_scale is not None:
        operands = operands._replace(x_scale=power_of_two(layout.spread(inputs.x_scale)))
    functions = {name: function for name, (function, _) in traced.items()}
    cost = costs.cost(functions["fun"].body)
    # A robust loss takes square roots only of positive numbers, so it cannot make a gradient NaN.
    own = (
        shortened(lambda x: evaluate(places["fun"], x)[0], start)[0]
        if loss and LOSSES[loss]
        else functions["fun"]
    )
    needs_fallback = _can_use_differences(own, start.size)
    squares, eps, structure = loss is not None, max(precisions), inputs.structure
    program = Program(
        functions, squares, eps, cost, structure, needs_fallback, inputs.batches, seeks_root
    )
    return _with_known_derivatives(program, operands), operands, layout


def _can_use_differences(fun: Traced, size: int) -> bool:
    """Whether to compile the finite-difference fallback for a gradient that may be NaN.

    It needs few variables and values without noise, and it adds copies of the function.
    """
    affordable = size <= MAX_DENSE_SIZE and fun.operations <= LONG_PROGRAM and not fun.may_be_noisy
    return affordable and survey.has_fragile_derivative(fun.body)


def _flat_warm_start(inputs: Inputs, start: Array) -> WarmStart:
    """The warm start with its multipliers in one vector. Raise if their number is wrong."""
    assert inputs.warm_start is not None
    multipliers, barrier = jax.lax.stop_gradient(inputs.warm_start)
    for name, given in zip(("eq", "ineq"), multipliers, strict=True):
        function: Any = inputs.functions.get(name, lambda *_: [])
        wanted = jax.eval_shape(lambda f=function: ravel(f(inputs.x0, *inputs.args), start.dtype))
        if (count := ravel(given, start.dtype).size) != wanted.size:
            raise ValueError(
                f"warm_start has {count} multipliers for {name}, but this problem has "
                f"{wanted.size} such constraints. It must come from a problem of the same shape."
            )
    return WarmStart(ravel(multipliers, start.dtype), jnp.asarray(barrier, start.dtype))


def flat_objective(output: list, loss: str | None, f_scale: Array | None, dtype: Any) -> Array:
    """The caller's output as one value or, for least squares, as one vector of residuals."""
    if loss is None:
        return output[0].astype(dtype)
    return robust(ravel(output, dtype), loss, f_scale)


def _with_known_derivatives(program: Program, operands: Operands) -> Program:
    """The program, with the mode and the order to which JAX can differentiate its functions.

    A sparse structure is dropped if it needs derivatives that cannot be taken.
    """
    problem, start = on_batch(program.problem(operands)), operands.start
    functions = {"fun": problem.residuals or problem.value, "eq": problem.eq, "ineq": problem.ineq}
    modes, order, cost = {}, program.order, program.cost
    for name, function in functions.items():
        if function is None or survey.is_smooth(jaxpr := program.functions[name].body):
            continue
        modes[name], price = differentiability.first_derivative(
            function, start, by_rows=name != "fun"
        )
        cost = max(cost, price / GRADIENT_COST) if name == "fun" else cost
        # Differentiating a `custom_vjp` rule again may trace and be wrong: it promises a gradient.
        if modes[name] != "reverse" or survey.holds(jaxpr, kinds.has_reverse_rule):
            order = 1
        else:
            order = min(order, differentiability.differentiable_order(function, start))
    mode = modes.pop("fun", "reverse")
    structure = program.structure
    if structure is not None and (mode != "reverse" if structure.squares else order < 2):
        if structure.required:
            raise refusal("JAX cannot take the derivatives that it would need in reverse mode")
        program = replace(program, structure=None)
    return replace(program, cost=cost, mode=mode, order=order, constraint_modes=modes)
