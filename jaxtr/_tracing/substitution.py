"""Evaluating a jaxpr with other values in place of its constants and literals."""

import functools
import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend import core, source_info_util

from jaxtr._tracing import bodies, kinds
from jaxtr._tracing.forms import form_of, is_value


def evaluate(closed: Any, values: Sequence[Array | None], *inputs: Array) -> list[Array]:
    """Evaluate a jaxpr with `values` in place of its `Form.values`. `None` keeps a literal."""
    (jaxpr, consts), given = bodies.opened(closed), iter(values)
    variables = [*jaxpr.constvars, *jaxpr.invars]
    known = dict(zip(variables, [*_take(given, len(consts)), *inputs], strict=True))

    def read(atoms: list, given: Iterator) -> list:
        def one(atom: Any) -> Any:
            if not isinstance(atom, core.Literal):
                return known[atom]
            value = next(given) if is_value(atom) else None
            return atom.val if value is None else value

        return list(map(one, atoms))

    for equation, span in zip(jaxpr.eqns, form_of(closed).spans, strict=True):
        own = iter(_take(given, span))
        # An error that is raised later should still point at the caller's line.
        origin = source_info_util.user_context(
            equation.source_info.traceback,
            name_stack=source_info_util.current_name_stack() + equation.source_info.name_stack,
        )
        with origin, equation.ctx.manager:
            outputs = _apply(equation, read(equation.invars, own), list(own))
        known.update(zip(equation.outvars, outputs, strict=True))
    return read(jaxpr.outvars, given)


def _take(values: Iterator, count: int) -> list:
    return list(itertools.islice(values, count))


def _apply(equation: Any, inputs: list, values: list) -> Sequence[Array]:
    """Evaluate an equation, with `values` in place of those in its parameters and its bodies."""
    numbers, inner, _ = bodies.parts(equation)
    if any(value is not None for value in values) or any(form_of(b).mixes_members for b in inner):
        given = iter(values)
        pairs = zip(numbers, _take(given, len(numbers)), strict=True)
        replaced = [jnp.int32(old) if new is None else new for old, new in pairs]
        functions: list[bodies.Body] = [
            functools.partial(evaluate, body, _take(given, len(form_of(body).values)))
            for body in inner
        ]
        return bodies.rebuild(equation, replaced, functions, inputs)

    bind = functools.partial(bodies.bind, equation)
    floats = (jnp.issubdtype(atom.aval.dtype, jnp.inexact) for atom in equation.invars)
    if kinds.mixes_members(equation) and not any(floats):
        # With a sequential `vmap`, a member of a batch draws the same random numbers in its solve,
        # its `aux` and its derivatives.
        return jax.custom_batching.sequential_vmap(lambda *arrays: bind(*arrays))(*inputs)
    return bind(*inputs)
