"""The path that every solve takes: trace, choose methods, schedule, assemble the result."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxtr._api.result import Result
from jaxtr._batches.schedule import scheduled
from jaxtr._driver.relay import Relay
from jaxtr._driver.state import Outcome
from jaxtr._implicit.rules import auxiliary, differentiable
from jaxtr._reading.layout import Layout, numbers_as_arrays
from jaxtr._reading.meshes import with_automatic_axes
from jaxtr._reading.options import Options
from jaxtr._reading.program import Call, Operands, Program, prepare
from jaxtr._reading.staging import Static, staged
from jaxtr._records.turn import Multipliers
from jaxtr._watching.observer import watched, with_host, with_template
from jaxtr.methods._auto import settle
from jaxtr.parts import Method, Point


@dataclass(frozen=True, eq=False)
class Plan:
    """A traced call, with its methods chosen."""

    program: Program
    operands: Operands
    layout: Layout
    options: Options
    methods: tuple[Method, ...]

    @classmethod
    def of(cls, call: Call, options: Options) -> "Plan":
        """Trace a call, and check that its method can take it."""
        program, operands, layout = prepare(call, options.has_aux, options.loss)
        methods = settle(options.method, program.problem(operands))
        return cls(program, with_template(operands, layout, options), layout, options, methods)

    def relay(self, operands: Operands) -> Relay:
        """The solve of one member."""
        default = sum(method.max_steps for method in self.methods)
        max_steps = jnp.int32(default) if operands.max_steps is None else operands.max_steps
        relay = Relay(self.methods, self.program.problem(operands), max_steps)
        return watched(relay, operands, self.layout, self.options)

    def result(self, outcome: Outcome) -> Result:
        """An outcome, in the caller's variables and pytrees."""
        point, operands, layout = outcome.point, self.operands, self.layout
        scale = 1 if operands.scale is None else operands.scale
        aux = auxiliary(self.program, operands, outcome) if self.options.has_aux else None

        def like_gradient(vector: Array) -> Any:
            return layout.unflatten(vector / scale, others=False)

        multipliers = point.multipliers or self._bound_multipliers(point)
        return Result(
            x=layout.unflatten(point.x * scale),
            fun=point.value,
            # `jax.grad` conjugates the gradient in a complex variable.
            grad=jax.tree.map(jnp.conj, like_gradient(point.grad)),
            aux=aux,
            optimality=point.optimality,
            violation=self._bound_violation(point) if point.violation is None else point.violation,
            multipliers=Multipliers(
                self._like_constraint("eq", multipliers.eq),
                self._like_constraint("ineq", multipliers.ineq),
                like_gradient(multipliers.lower),
                like_gradient(multipliers.upper),
            ),
            status=outcome.status,
            nit=outcome.nit,
            naccept=outcome.naccept,
            nfev=outcome.work[0] + self.options.has_aux,
            njev=outcome.work[1],
            nhev=outcome.work[2],
            history=outcome.log,
            gtol=operands.gtol,
        )

    def _bound_multipliers(self, point: Point) -> Multipliers:
        none, zeros = jnp.zeros(0, point.x.dtype), jnp.zeros_like(point.x)
        if self.operands.bounds is None:
            return Multipliers(none, none, zeros, zeros)
        lower, upper = self.operands.bounds
        return Multipliers(
            none,
            none,
            jnp.where((point.x <= lower) & (point.grad > 0), point.grad, 0),
            jnp.where((point.x >= upper) & (point.grad < 0), -point.grad, 0),
        )

    def _bound_violation(self, point: Point) -> Array:
        if self.operands.bounds is None:
            return jnp.zeros_like(point.value)
        lower, upper = jax.lax.stop_gradient(self.operands.bounds)
        scale = 1 if self.operands.scale is None else self.operands.scale
        return jnp.max(jnp.where(lower > upper, (lower - upper) * scale, 0))

    def _like_constraint(self, name: str, vector: Array) -> Any:
        if name not in self.program.functions:
            return vector
        shapes = self.program.functions[name].output.merge()
        template = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, vector.dtype), shapes)
        return Layout(template).unflatten(vector)


def run(action: Callable, call: Call, options: Options, *inputs: Any) -> Any:
    """Compile `action(plan, *inputs)` once for each function, method and set of shapes."""
    if action is solve:
        # Other actions show the order of the flat vector, or keep it from one call to the next.
        call = call._replace(interleaving=Layout(call.x0).sharded_order())
    return with_host(lambda options: _run(action, call, options, inputs), options)


def _run(action: Callable, call: Call, options: Options, inputs: tuple) -> Any:
    traced_integers = call._replace(args=numbers_as_arrays(call.args, (int,)))
    if any(
        a is not b
        for a, b in zip(*map(jax.tree.leaves, (call.args, traced_integers.args)), strict=True)
    ):
        # A Python integer may be data, which should not cause a new compilation, or a size.
        try:
            return staged(_planned, Static(action), traced_integers, Static(options), inputs)
        except (TypeError, IndexError, ValueError):
            pass
    return staged(_planned, Static(action), call, Static(options), inputs)


def _planned(action: Static, call: Call, options: Static, inputs: tuple) -> Any:
    return with_automatic_axes(
        lambda call, inputs: action.value(Plan.of(call, options.value), *inputs), call, inputs
    )


def solve(plan: Plan) -> Result:
    """Run a plan to its end."""
    solution = differentiable(scheduled(plan.relay, plan.options.lanes), plan.program)
    return plan.result(solution(plan.operands))
