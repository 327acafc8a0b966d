"""A call, taken apart into a static program and the arrays that it runs on."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxtr._jaxprs.kinds import OPAQUE
from jaxtr._linalg.control import vary, varying_axes
from jaxtr._reading import derivatives
from jaxtr._reading.interleaving import Interleaving
from jaxtr._reading.layout import Layout
from jaxtr._reading.losses import robust
from jaxtr._reading.staging import is_array
from jaxtr._reading.tracing import Traced, trace
from jaxtr._records.problem import Function, Problem


class Call(NamedTuple):
    """The caller's inputs that may hold arrays."""

    fun: Callable
    x0: Any
    args: tuple = ()
    bounds: Any = None
    eq: Callable | None = None
    ineq: Callable | None = None
    gtol: Array | None = None
    max_steps: Array | None = None
    x_scale: Any = None
    preconditioner: Callable | None = None
    f_scale: Array | None = None
    interleaving: Interleaving | None = None


class Operands(NamedTuple):
    """Every array that a solve depends on. `start` and `bounds` are divided by `scale`."""

    start: Array
    bounds: tuple[Array, Array] | None
    scale: Array | None
    gtol: Array | None
    max_steps: Array | None
    captured: dict[str, list[Array]]
    """For each of the program's functions, the `args` and closed-over values that it uses."""


@dataclass(frozen=True, eq=False)
class Program:
    """The caller's functions, free of any array. With operands, it makes a `Problem`."""

    functions: dict[str, Traced]
    """"fun" returns the value or the residuals, and the aux; "eq" and "ineq" return pytrees."""
    least_squares: bool
    eps: float
    mode: derivatives.Mode = "reverse"
    order: int = 3
    constraint_modes: dict[str, derivatives.Mode] = field(default_factory=dict)

    def evaluate(self, name: str, operands: Operands, x: Array) -> Any:
        """Call one of the functions at a point in the driver's variables."""
        x = x if operands.scale is None else x * operands.scale
        return self.functions[name](operands.captured[name], x)

    def problem(self, operands: Operands) -> Problem:
        """Bind the operands."""
        bounds, scale = operands.bounds, operands.scale
        dtype = operands.start.dtype

        def constraint(name: str) -> Function | None:
            if name not in self.functions:
                return None
            mode = self.constraint_modes.get(name, "reverse")
            return derivatives.with_gradient(
                lambda x: _ravel(self.evaluate(name, operands, x), dtype), mode, self.eps, bounds
            )

        def precondition(vector: Array, x: Array) -> Array:
            units = 1 if scale is None else scale
            captured = operands.captured["preconditioner"]
            return self.functions["preconditioner"](captured, vector / units, x * units) / units

        output = derivatives.with_gradient(
            lambda x: self.evaluate("fun", operands, x)[0], self.mode, self.eps, bounds
        )
        start = operands.start
        if bounds is not None:
            start = jnp.clip(start, *bounds)
        return Problem(
            value=(lambda x: jnp.sum(output(x) ** 2) / 2) if self.least_squares else output,
            start=start,
            eps=self.eps,
            gtol=operands.gtol,
            residuals=output if self.least_squares else None,
            bounds=bounds,
            eq=constraint("eq"),
            ineq=constraint("ineq"),
            precondition=precondition if "preconditioner" in self.functions else None,
            scale=scale,
            order=self.order,
            cost=self.functions["fun"].cost,
            operations=self.functions["fun"].operations,
            values_per_gradient={"reverse": 1, "forward": 2}.get(self.mode, 2 * start.size + 1),
        )


def prepare(call: Call, has_aux: bool, loss: str | None) -> tuple[Program, Operands, Layout]:
    """Trace and check the caller's functions. `loss` is `None` except for least squares."""
    layout = Layout(call.x0, call.interleaving)
    start = layout.flatten(call.x0)
    name = "fun" if loss is None else "residuals"
    precisions = [layout.eps]

    def objective(x: Array) -> tuple[Array, Any]:
        output, aux = _with_aux(name, call.fun(layout.unflatten(x), *call.args), has_aux)
        output = _as_scalar(output) if loss is None else output
        floats = [leaf for leaf in jax.tree.leaves(output) if jnp.result_type(leaf).kind in "fcV"]
        precisions.extend(float(jnp.finfo(jnp.result_type(leaf)).eps) for leaf in floats)
        if loss is None:
            return output.astype(x.dtype), aux
        return robust(_ravel(output, x.dtype), loss, call.f_scale), aux

    def constraint(function: Callable, x: Array) -> Any:
        return jax.tree.map(jnp.asarray, function(layout.unflatten(x), *call.args))

    def precondition(vector: Array, x: Array) -> Array:
        assert call.preconditioner is not None
        tangent = layout.unflatten(vector, others=False)
        return layout.flatten(call.preconditioner(tangent, layout.unflatten(x), *call.args))

    def trace_all(start: Array) -> dict[str, tuple[Traced, list[Array]]]:
        traced = {"fun": trace(name, objective, start)}
        for kind, function in (("eq", call.eq), ("ineq", call.ineq)):
            if function is not None:
                traced[kind] = trace(kind, functools.partial(constraint, function), start)
        if call.preconditioner is not None:
            traced["preconditioner"] = trace("preconditioner", precondition, start, start)
        return traced

    # Inside `shard_map` the iterates differ between devices wherever anything they depend on does.
    start = vary(start, varying_axes((call.bounds, call.gtol, call.max_steps, call.x_scale)))
    traced = trace_all(start)
    if varying_axes([captured for _, captured in traced.values()]):
        outputs = [
            f(captured, start) for kind, (f, captured) in traced.items() if kind in ("eq", "ineq")
        ]
        outputs.append(traced["fun"][0](traced["fun"][1], start)[0])
        if (axes := varying_axes(outputs)) - varying_axes(start):
            start = vary(start, axes)
            traced = trace_all(start)

    captured = {kind: values for kind, (_, values) in traced.items()}
    gtol = None if call.gtol is None else call.gtol.astype(start.dtype)
    bounds = call.bounds and layout.bounds(call.bounds)
    operands = Operands(start, bounds, None, gtol, call.max_steps, captured)
    if call.x_scale is not None:
        operands = _scaled(operands, layout.spread(call.x_scale, 1.0, "x_scale"))
    functions = {kind: function for kind, (function, _) in traced.items()}
    program = Program(functions, loss is not None, max(precisions))
    return _with_known_derivatives(program, operands), operands, layout


def _with_known_derivatives(program: Program, operands: Operands) -> Program:
    problem, start = program.problem(operands), operands.start
    functions = {"fun": problem.residuals or problem.value, "eq": problem.eq, "ineq": problem.ineq}
    modes, order = {}, program.order
    for name, function in functions.items():
        if function is None or not program.functions[name].primitives & OPAQUE:
            continue
        modes[name] = derivatives.first_derivative_mode(function, start)
        # Differentiating a `custom_vjp` rule again may trace and be wrong: it promises a gradient.
        if modes[name] != "reverse" or "custom_vjp_call" in program.functions[name].primitives:
            order = 1
        else:
            order = min(order, derivatives.differentiable_order(function, start))
    return replace(program, mode=modes.pop("fun", "reverse"), order=order, constraint_modes=modes)


def _scaled(operands: Operands, x_scale: Array) -> Operands:
    # Powers of two scale without rounding, so a bound is still met exactly.
    _, exponent = jnp.frexp(jax.lax.stop_gradient(x_scale))
    scale = jnp.ldexp(jnp.ones_like(x_scale), exponent - 1)
    bounds = operands.bounds and (operands.bounds[0] / scale, operands.bounds[1] / scale)
    return operands._replace(start=operands.start / scale, bounds=bounds, scale=scale)


def _ravel(tree: Any, dtype: Any) -> Array:
    pieces = [jnp.zeros(0, dtype)]
    for leaf in map(jnp.ravel, jax.tree.leaves(tree)):
        pieces += [leaf.real, leaf.imag] if jnp.iscomplexobj(leaf) else [leaf]
    return jnp.concatenate([piece.astype(dtype) for piece in pieces[1:] or pieces])


def _with_aux(name: str, output: Any, has_aux: bool) -> tuple[Any, Any]:
    if not has_aux:
        return output, None
    if not isinstance(output, tuple | list) or len(output) != 2:
        raise TypeError(f"With has_aux=True, {name} must return a pair (output, aux).")
    return output[0], output[1]


def _as_scalar(output: Any) -> Array:
    if not (is_array(output) or isinstance(output, float | int)):
        raise TypeError(
            f"fun must return a scalar, but it returned {type(output).__name__}. "
            "If it returns (value, aux), pass has_aux=True."
        )
    if jnp.ndim(output) != 0:
        raise TypeError(
            f"fun must return a scalar, but it returned an array of shape {output.shape}. "
            "Sum it, or pass residuals to least_squares."
        )
    if jnp.result_type(output).kind in "biuc":
        raise TypeError(
            f"fun must return a real floating-point scalar, not {jnp.result_type(output)}. "
            "Take jnp.abs or jnp.real of a complex value."
        )
    return jnp.asarray(output)
