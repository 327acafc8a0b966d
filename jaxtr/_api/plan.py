"""A call inside its compiled program: posing it, choosing its stages and building its result."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxtr._api.result import Result
from jaxtr._api.stages import run_stages
from jaxtr._backends.batching import through_backend
from jaxtr._backends.choice import BackendOptions
from jaxtr._calls.call import Inputs
from jaxtr._calls.options import Options
from jaxtr._calls.posing import prepare
from jaxtr._calls.program import Operands, Program
from jaxtr._driver.schedule import Schedule
from jaxtr._driver.sizing import find_units
from jaxtr._driver.stage import Stages, default_steps, latitude_of
from jaxtr._driver.state import Outcome
from jaxtr._implicit.rules import auxiliary
from jaxtr._inputs.interleaving import Interleaving
from jaxtr._inputs.layout import Layout
from jaxtr._problem.units import Units
from jaxtr._records.backend import Backend
from jaxtr._records.iteration import Multipliers
from jaxtr._uncertainty.findings import findings
from jaxtr._watching.observer import watched, with_template
from jaxtr.methods._auto import settle


@dataclass(frozen=True, eq=False)
class Plan:
    """A call that is posed on a flat vector, with its stages chosen. It exists only in a trace."""

    program: Program
    operands: Operands
    layout: Layout
    inputs: Inputs
    options: Options
    stages: Stages

    @classmethod
    def of(cls, inputs: Inputs, options: Options) -> "Plan":
        """Pose a call, and check that its method can take it."""
        program, operands, layout = prepare(inputs, options.loss, options.seeks_root)
        stages = settle(options.method, program.problem(operands))
        operands = with_template(operands, layout, options)
        return cls(program, operands, layout, inputs, options, stages)

    @property
    def schedule(self) -> Callable[[Operands], Schedule]:
        """The function from one member's operands to its `Schedule`.

        The derivative and batching rules keep it beyond the trace, so it must hold no array.
        """
        return partial(_schedule, self.program, self.stages, self.options, self.layout.interleaving)

    @property
    def solution(self) -> Callable[[Operands], Outcome]:
        """The function that runs every stage for one member. Like `schedule`, it holds no array."""
        return partial(
            run_stages, self.schedule, range(len(self.stages)), BackendOptions.of(self.options)
        )

    def in_found_units(self) -> Operands:
        """The operands, with units that suit their start. A solve from them keeps those units."""
        program, latitude = self.program, latitude_of(self.stages)

        def find(operands: Operands) -> Units:
            return find_units(program.problem(operands), latitude)[0]

        if latitude == jnp.inf:
            return self.operands
        constants = jax.lax.stop_gradient(self.operands)
        return self.operands.in_units(through_backend(self.options, find, constants))

    def result(self, outcome: Outcome) -> Result:
        """The `Result` of an outcome, in the caller's units, with a list for each pytree."""
        operands, layout = self.operands.in_units(outcome.units), self.layout
        report = outcome.report or outcome.reported(self.program.problem(self.operands))
        point, (nfev, njev, nhev), evidence, noise = report
        aux = auxiliary(self.program, operands, outcome) if self.options.has_aux else None
        like_gradient = partial(layout.unflatten, others=False)
        multipliers = point.multipliers or _bound_multipliers(operands, outcome.point.x, point.grad)
        return Result(
            x=layout.unflatten(point.x),
            fun=point.value,
            # `jax.grad` conjugates the gradient in a complex variable.
            grad=jax.tree.map(jnp.conj, like_gradient(point.grad)),
            aux=aux,
            optimality=point.optimality,
            violation=_bound_violation(operands) if point.violation is None else point.violation,
            multipliers=Multipliers(
                self._like_constraint("eq", multipliers.eq),
                self._like_constraint("ineq", multipliers.ineq),
                like_gradient(multipliers.lower),
                like_gradient(multipliers.upper),
            ),
            status=outcome.status,
            nit=outcome.nit,
            naccept=outcome.naccept,
            nfev=nfev + 1 if self.options.has_aux else nfev,
            njev=njev,
            nhev=nhev,
            history=outcome.log,
            gtol=operands.gtol,
            max_steps=_max_steps(self.stages, operands),
            noise=noise,
            _seeks_root=self.options.seeks_root or None,
            _evidence=evidence,
            _barrier=point.barrier,
            _algebra=outcome.algebra,
            _sampled=outcome.rows(self.program.batches.batching),
            _backend=jnp.int32(Backend.XLA) if outcome.backend is None else outcome.backend,
            **findings(self.program, operands, layout, self.inputs, self.options, outcome),
        )

    def _like_constraint(self, name: str, vector: Array) -> Any:
        """The multipliers of "eq" or "ineq", shaped as that function's arrays."""
        if name not in self.program.functions:
            return vector
        shapes = self.program.functions[name].output.merge()
        template = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, vector.dtype), shapes)
        return Layout(template).unflatten(vector)


def _schedule(
    program: Program,
    stages: Stages,
    options: Options,
    interleaving: Interleaving | None,
    operands: Operands,
) -> Schedule:
    problem, max_steps = program.problem(operands), _max_steps(stages, operands)
    latitude = latitude_of(stages) if operands.found is None else jnp.inf
    schedule = Schedule(stages, problem, max_steps, latitude=latitude)
    return watched(schedule, operands, interleaving, options)


def _bound_multipliers(operands: Operands, x: Array, grad: Array) -> Multipliers:
    """The multipliers of the bounds. `x` is in the driver's units, and `grad` in the caller's."""
    none, zeros = jnp.zeros(0, x.dtype), jnp.zeros_like(x)
    if (box := operands.box) is None:
        return Multipliers(none, none, zeros, zeros)
    lower, upper = (x <= box[0]) & (grad > 0), (x >= box[1]) & (grad < 0)
    return Multipliers(none, none, jnp.where(lower, grad, 0), jnp.where(upper, -grad, 0))


def _bound_violation(operands: Operands) -> Array:
    """The most by which a lower bound exceeds its upper one. No other violation is possible."""
    if operands.bounds is None:
        return jnp.zeros_like(operands.start, shape=())
    lower, upper = jax.lax.stop_gradient(operands.bounds)
    return jnp.max(jnp.where(lower > upper, lower - upper, 0))


def _max_steps(stages: Stages, operands: Operands) -> Array:
    default = default_steps(stages)
    return jnp.int32(default) if operands.max_steps is None else operands.max_steps
