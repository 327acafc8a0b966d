"""A call, taken apart into a static program and the arrays that it runs on."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxtr._calls.batches import BatchFunctions, whole_aux
from jaxtr._calls.call import Inputs
from jaxtr._inputs.layout import Layout
from jaxtr._inputs.leaves import is_variable
from jaxtr._inputs.meshes import mesh_of
from jaxtr._problem import differentiability
from jaxtr._problem.losses import LOSSES, reweighted, robust
from jaxtr._problem.problem import (
    LONG_PROGRAM,
    MAX_DENSE_SIZE,
    Data,
    Function,
    Problem,
    WarmStart,
    half_squares,
)
from jaxtr._problem.samples import on_batch, whole_output
from jaxtr._problem.units import Units, power_of_two, reciprocal
from jaxtr._sparsity.finding import refusal
from jaxtr._sparsity.structure import Structure
from jaxtr._tracing import costs, kinds, survey
from jaxtr._tracing.closures import Traced, trace

# The gradient of plain arithmetic costs at most about this many of its values.
GRADIENT_COST = 3


class Operands(NamedTuple):
    """Every array that a solve depends on, in the caller's units."""

    start: Array
    bounds: tuple[Array, Array] | None
    x_scale: Array | None
    """Rounded to powers of two."""
    gtol: Array | None
    max_steps: Array | None
    captured: dict[str, list[Array]]
    """For each of the program's functions, the `args` and closed-over values that it uses."""
    warm_start: WarmStart | None = None
    found: Units | None = None
    """The units to pose it in, once they have been found."""
    first_rows: Array | None = None
    """Those that an earlier solve's sample of the `data` had reached."""

    @property
    def units(self) -> Units:
        """Those that were found, or else those that the caller gave."""
        return self.found or (Units() if self.x_scale is None else Units(self.x_scale))

    @property
    def box(self) -> tuple[Array, Array] | None:
        """The bounds, in `units`. One that keeps a variable off zero must not underflow."""
        if self.bounds is None or (self.found is None and self.x_scale is None):
            return self.bounds
        lower, upper = self.bounds
        per_unit, tiny = reciprocal(self.units.x), jnp.finfo(self.start.dtype).tiny
        return (
            jnp.maximum(lower * per_unit, jnp.where(lower > 0, tiny, -jnp.inf)),
            jnp.minimum(upper * per_unit, jnp.where(upper < 0, -tiny, jnp.inf)),
        )

    @property
    def floor(self) -> Array | float:
        """The size of a variable near zero. A far start's large unit must not loosen any test."""
        if self.found is None or self.x_scale is not None:
            return 1.0
        return jnp.clip(1 / self.found.x, jnp.finfo(self.start.dtype).eps, 1)

    def in_units(self, units: Units | None) -> "Operands":
        """With those units, unless they are `None`."""
        return self if units is None else self._replace(found=units)


@dataclass(frozen=True, eq=False)
class Program:
    """The caller's functions, free of any array. With operands, it makes a `Problem`."""

    functions: dict[str, Traced]
    """"fun" returns the value or the residuals, and the aux; "eq" and "ineq" return pytrees."""
    least_squares: bool
    eps: float
    cost: float
    structure: Structure | None
    fragile: bool
    mode: differentiability.Mode = "reverse"
    order: int = 3
    constraint_modes: dict[str, differentiability.Mode] = field(default_factory=dict)
    batches: BatchFunctions | None = None
    """With `data`, "fun" is that of a full batch, and takes the places of its rows before `x`."""

    def evaluate(self, name: str, operands: Operands, x: Array, *others: Array) -> Any:
        """Call one of the functions at a point in the driver's variables."""
        return self.functions[name](operands.captured[name], x * operands.units.x, *others)

    def output(self, operands: Operands, x: Array, *places: Array) -> tuple[Array, list[Array]]:
        """The value or the residuals, and the aux. With `data`, those of the rows at `places`."""
        name = self.batches.name(*places) if self.batches else "fun"
        return self.functions[name](operands.captured[name], *places, x * operands.units.x)

    def aux(self, operands: Operands, x: Array) -> list[Array]:
        """That of the whole objective."""
        return whole_aux(self.batches, lambda *places: self.output(operands, x, *places)[1])

    def problem(self, operands: Operands) -> Problem:
        """Bind the operands. This is the one place where the caller's units are removed."""
        units, bounds, dtype = operands.units, operands.box, operands.start.dtype
        floor, per_root = operands.floor, reciprocal(units.root)
        weight = per_root if self.least_squares else per_root * per_root

        def derivable(function: Function, mode: differentiability.Mode) -> Function:
            return differentiability.with_gradient(function, mode, self.eps, bounds, floor)

        def constraint(name: str, unit: Array | float) -> Function | None:
            if name not in self.functions:
                return None
            mode = self.constraint_modes.get(name, "reverse")
            return derivable(lambda x: ravel(self.evaluate(name, operands, x), dtype) / unit, mode)

        def precondition(vector: Array, x: Array) -> Array:
            apply = partial(self.functions["preconditioner"], captured["preconditioner"])
            return units.gradient(apply(vector / units.x, x * units.x))

        def weighted(x: Array, caution: Array) -> Array:
            return self.evaluate("reweighted", operands, x, caution) * weight

        def scaled(*places_and_x: Array) -> Array:
            *places, x = places_and_x
            return self.output(operands, x, *places)[0] * weight

        data = self.batches and Data(
            self.batches.batching,
            lambda places, x: derivable(partial(scaled, places), self.mode)(x),
            self.batches.has_single_rows,
            0 if operands.first_rows is None else operands.first_rows,
        )
        output = derivable(scaled, self.mode)
        if data is not None:
            output = partial(whole_output, data, squares=self.least_squares)
        start, captured, warm = (
            operands.start * reciprocal(units.x),
            operands.captured,
            operands.warm_start,
        )
        if bounds is not None:
            start = jnp.clip(start, *bounds)
        if warm is not None:
            rows = 1 if units.rows is None else jnp.concatenate(units.rows)
            warm = WarmStart(
                warm.multipliers * (rows * per_root) * per_root, warm.barrier * per_root * per_root
            )
        return Problem(
            value=(lambda x: half_squares(output(x))) if self.least_squares else output,
            start=start,
            eps=self.eps,
            gtol=operands.gtol,
            residuals=output if self.least_squares else None,
            bounds=bounds,
            eq=constraint("eq", units.eq),
            ineq=constraint("ineq", units.ineq),
            precondition=precondition if "preconditioner" in self.functions else None,
            units=units,
            has_x_scale=operands.x_scale is not None,
            floor=floor,
            rebind=lambda units: self.problem(operands.in_units(units)),
            order=self.order,
            cost=self.cost * (data.batching.rows / data.batching.size if data else 1),
            operations=self.functions["fun"].operations,
            sharded=mesh_of(jax.tree.leaves(operands)) is not None,
            structure=self.structure,
            reweighted=weighted if "reweighted" in self.functions else None,
            warm_start=warm,
            fragile=self.fragile and self.mode == "reverse",
            takes_modulus=self.functions["fun"].takes_modulus,
            rough=self.functions["fun"].rough,
            rectified=self.functions["fun"].rectified,
            values_per_gradient={"reverse": 1, "forward": 2}.get(self.mode, 2 * start.size + 1),
            data=data,
        )


def prepare(inputs: Inputs, loss: str | None) -> tuple[Program, Operands, Layout]:
    """Pose the call on a flat vector. `loss` is `None` except for least squares."""
    layout = Layout(inputs.x0, inputs.interleaving)
    start = layout.flatten(inputs.x0)
    precisions = [layout.eps]

    def evaluate(name: str, *places_and_x: Array) -> Any:
        *places, x = places_and_x
        return inputs.functions[name](*places, layout.unflatten(x), *inputs.args)

    def objective(name: str, *places_and_x: Array) -> tuple[Array, Any]:
        output, aux = evaluate(name, *places_and_x)
        precisions.extend(float(jnp.finfo(leaf.dtype).eps) for leaf in output if is_variable(leaf))
        return flat_objective(output, loss, inputs.f_scale, start.dtype), aux

    def precondition(vector: Array, x: Array) -> Array:
        points = layout.unflatten(vector, others=False), layout.unflatten(x)
        return layout.flatten(inputs.functions["preconditioner"](*points, *inputs.args))

    def weighted(x: Array, caution: Array) -> Array:
        assert loss is not None
        return reweighted(ravel(evaluate("fun", x)[0], x.dtype), loss, inputs.f_scale, caution)

    places = inputs.batches.examples if inputs.batches else {"fun": ()}
    traced = {name: trace(partial(objective, name), *own, start) for name, own in places.items()}
    if loss is not None and LOSSES[loss] and inputs.structure and inputs.structure.squares:
        traced["reweighted"] = trace(weighted, start, start[0])
    for name in inputs.constraints:
        traced[name] = trace(partial(evaluate, name), start)
    if "preconditioner" in inputs.functions:
        traced["preconditioner"] = trace(precondition, start, start)

    captured = {name: values for name, (_, values) in traced.items()}
    gtol = None if inputs.gtol is None else inputs.gtol.astype(start.dtype)
    bounds = inputs.bounds and (layout.spread(inputs.bounds[0]), layout.spread(inputs.bounds[1]))
    if inputs.fixed is not None:
        held, (lower, upper) = layout.spread(inputs.fixed) != 0, bounds or (-jnp.inf, jnp.inf)
        bounds = jnp.where(held, start, lower), jnp.where(held, start, upper)
    operands = Operands(start, bounds, None, gtol, inputs.max_steps, captured)
    operands = operands._replace(first_rows=inputs.first_rows)
    if inputs.warm_start is not None:
        operands = operands._replace(warm_start=_flat_warm_start(inputs, start))
    if inputs.x_scale is not None:
        operands = operands._replace(x_scale=power_of_two(layout.spread(inputs.x_scale)))
    functions = {name: function for name, (function, _) in traced.items()}
    cost = costs.cost(functions["fun"].body)
    # The roots in a robust loss are of positive numbers, so only the caller's own part counts.
    own = (
        trace(lambda x: evaluate("fun", *places["fun"], x)[0], start)[0]
        if loss and LOSSES[loss]
        else functions["fun"]
    )
    fragile = _can_use_differences(own, start.size)
    program = Program(functions, loss is not None, max(precisions), cost, inputs.structure, fragile)
    program = replace(program, batches=inputs.batches)
    return _with_known_derivatives(program, operands), operands, layout


def _can_use_differences(fun: Traced, size: int) -> bool:
    """Differences need few variables and exact values, and add copies of the program."""
    affordable = size <= MAX_DENSE_SIZE and fun.operations <= LONG_PROGRAM and not fun.rough
    return affordable and survey.has_fragile_derivative(fun.body)


def _flat_warm_start(inputs: Inputs, start: Array) -> WarmStart:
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
        if structure.insisted:
            raise refusal("JAX cannot take the derivatives that it would need in reverse mode")
        program = replace(program, structure=None)
    return replace(program, cost=cost, mode=mode, order=order, constraint_modes=modes)


def ravel(tree: Any, dtype: Any) -> Array:
    """A pytree of real or complex arrays as one real vector."""
    pieces = [jnp.zeros(0, dtype)]
    for leaf in map(jnp.ravel, jax.tree.leaves(tree)):
        pieces += [leaf.real, leaf.imag] if jnp.iscomplexobj(leaf) else [leaf]
    return jnp.concatenate([piece.astype(dtype) for piece in pieces[1:] or pieces])
