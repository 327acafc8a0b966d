"""A jaxpr as one flat list of steps, in which a long chain of additions is a single sum."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax.extend import core

from jaxtr._tracing import bodies
from jaxtr._tracing.vectorising.views import MAX_STACKED, has_at_most

# A shorter chain of additions keeps its order, and so its rounding.
LONG_CHAIN = 16
# A value's role: its derivative is needed for no output, only for later ones, or for the first.
NOTHING, LATER_OUTPUT, FIRST_OUTPUT = range(3)


@dataclass(eq=False)
class FlatValue:
    """A variable of the flattened jaxpr. A constant has its `array`."""

    aval: Any
    array: Any = None
    is_literal: bool = False
    role: int | None = None
    """Which outputs' derivatives need its own; `None` if the value itself is not needed."""


class FlatStep(NamedTuple):
    """An equation or, with `signs`, the sum of its inputs."""

    equation: Any
    inputs: list[FlatValue]
    outputs: list[FlatValue]
    signs: list[int] | None = None

    @property
    def role(self) -> int | None:
        return max((each.role for each in self.outputs if each.role is not None), default=None)


def flattened(closed: Any, inputs: list[FlatValue]) -> tuple[list[FlatStep], list[FlatValue]]:
    """Inline each `jit`, merge chains of additions and drop dead code. Return steps and outputs."""
    steps: list[FlatStep] = []
    outputs = _inline(closed, inputs, steps)
    steps = _with_sums(steps, outputs)
    for output in outputs:
        output.role = FIRST_OUTPUT if output is outputs[0] else LATER_OUTPUT
    for step in reversed(steps):
        if (role := step.role) is not None:
            for value in step.inputs:
                value.role = max(
                    value.role or NOTHING, role if _is_differentiable(step) else NOTHING
                )
    return [step for step in steps if step.role is not None], outputs


def _is_differentiable(step: FlatStep) -> bool:
    is_inexact = any(jnp.issubdtype(each.aval.dtype, jnp.inexact) for each in step.outputs)
    return is_inexact and step.equation.primitive.name != "stop_gradient"


def _inline(closed: Any, inputs: Sequence[FlatValue], steps: list[FlatStep]) -> list[FlatValue]:
    jaxpr, consts = bodies.opened(closed)
    values = dict(zip(jaxpr.invars, inputs, strict=True))
    values |= {
        v: FlatValue(v.aval, const) for v, const in zip(jaxpr.constvars, consts, strict=True)
    }

    def read(atom: Any) -> FlatValue:
        return (
            FlatValue(atom.aval, atom.val, True) if isinstance(atom, core.Literal) else values[atom]
        )

    for equation in jaxpr.eqns:
        operands = list(map(read, equation.invars))
        if equation.primitive.name == "jit":
            outputs = _inline(equation.params["jaxpr"], operands, steps)
        else:
            outputs = [FlatValue(variable.aval) for variable in equation.outvars]
            steps.append(FlatStep(equation, operands, outputs))
        values.update(zip(equation.outvars, outputs, strict=True))
    return list(map(read, jaxpr.outvars))


def _with_sums(steps: list[FlatStep], outputs: list[FlatValue]) -> list[FlatStep]:
    """Make the last addition of each long chain a sum of all its terms. The others become dead."""
    uses = Counter([*outputs, *(value for step in steps for value in step.inputs)])
    chains: dict[FlatValue, list[tuple[FlatValue, int]]] = {}

    def length(value: FlatValue) -> int:
        return len(chains.get(value, ())) if uses[value] == 1 else 0

    for step in steps:
        sign = {"add": 1, "sub": -1}.get(step.equation.primitive.name)
        shapes = {value.aval.shape for value in step.inputs}
        if sign is None or len(shapes) > 1 or not has_at_most(MAX_STACKED, step.outputs[0].aval):
            continue
        total, term = step.inputs
        if sign == 1 and length(term) > length(total):
            total, term = term, total
        chain = chains.pop(total) if length(total) else [(total, 1)]
        chain.append((term, sign))
        chains[step.outputs[0]] = chain

    def summed(step: FlatStep) -> FlatStep:
        chain = chains.get(step.outputs[0], []) if step.outputs else []
        if len(chain) < LONG_CHAIN:
            return step
        return step._replace(inputs=[term for term, _ in chain], signs=[sign for _, sign in chain])

    return list(map(summed, steps))
