"""Specialising a function to a sparse `x`, so that `A @ x` reads only the columns that matter.

A linear model spends its time in `A @ x`. Wherever a constant multiplies entries of `x` that have
only been moved or scaled, its columns for the nonzero entries are gathered once, for many calls.
"""

import itertools
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core

from jaxtr._linalg.matrices import picked
from jaxtr._tracing import bodies, survey

# Each entry of their results comes from one entry of their operand, and is zero if that is.
KEEP_ZEROS = frozenset(
    "broadcast_in_dim convert_element_type copy neg reshape slice split squeeze transpose".split()  # noqa: SIM905
)


class _Varying(NamedTuple):
    """A value that depends on `x`."""

    slot: int
    mask: Array | None
    """Nonzero where the value may be nonzero, if it is `x` moved or scaled; else `None`."""


class _Call(NamedTuple):
    function: Callable[..., Sequence[Array]]
    operands: list
    outputs: list[_Varying]


def narrowed(function: Callable[[Array], Any], mask: Array, count: int) -> Callable[[Array], Any]:
    """`function`, valid only for an `x` that is zero except at the `count` ones of `mask`.

    All that does not depend on `x` is computed now.
    """
    calls: list[_Call] = []
    slots = itertools.count(1)

    def run(closed: Any, inputs: Sequence) -> list:
        jaxpr, consts = bodies.opened(closed)
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*consts, *inputs], strict=True))

        def read(atom: Any) -> Any:
            return atom.val if isinstance(atom, core.Literal) else values[atom]

        for equation in jaxpr.eqns:
            operands = list(map(read, equation.invars))
            varying = [each for each in operands if isinstance(each, _Varying)]
            if equation.primitive.name == "jit" and any(v.mask is not None for v in varying):
                outputs = run(equation.params["jaxpr"], operands)
            elif varying:
                outputs = [_Varying(next(slots), each) for each in _masks(equation, operands)]
                calls.append(_Call(*_deferred(equation, operands, count), outputs))
            else:
                outputs = bodies.replay(equation, *operands)
            values.update(zip(equation.outvars, outputs, strict=True))
        return list(map(read, jaxpr.outvars))

    closed, shapes = jax.make_jaxpr(function, return_shape=True)(mask)
    outputs = run(closed, [_Varying(0, mask)])

    def evaluate(x: Array) -> Any:
        known = {0: x}

        def read(value: Any) -> Array:
            return known[value.slot] if isinstance(value, _Varying) else value

        for call in calls:
            arrays = call.function(*map(read, call.operands))
            known |= {each.slot: array for each, array in zip(call.outputs, arrays, strict=True)}
        return jax.tree.unflatten(jax.tree.structure(shapes), map(read, outputs))

    return evaluate


def _masks(equation: Any, operands: list) -> Sequence[Array | None]:
    name, output = equation.primitive.name, equation.outvars[0].aval
    (place, (_, mask)), *others = (p for p in enumerate(operands) if isinstance(p[1], _Varying))
    if mask is not None and not others:
        if name in KEEP_ZEROS and survey.size(equation.outvars[0]) <= mask.size:
            return bodies.replay(equation, mask)
        if (name == "mul" or (name == "div" and place == 0)) and output.shape == mask.shape:
            return [mask]
    return [None] * len(equation.outvars)


def _deferred(equation: Any, operands: list, count: int) -> tuple[Callable, list]:
    """The function and the operands with which to evaluate an equation for each `x`."""
    whole = partial(bodies.replay, equation), operands
    varying = [isinstance(each, _Varying) for each in operands]
    if equation.primitive.name != "dot_general" or all(varying):
        return whole
    summed, own = equation.params["dimension_numbers"][0], varying.index(True)
    mask = operands[own].mask
    if mask is None or len(summed[own]) != 1 or mask.shape[summed[own][0]] <= count:
        return whole
    used = jnp.moveaxis(mask != 0, summed[own][0], 0).reshape(mask.shape[summed[own][0]], -1)
    places = first_places(jnp.any(used, axis=1), count)

    def taken(side: int, array: Array) -> Array:
        # XLA would `take` whole columns of a matrix that is laid out by rows, and then copy them.
        indices = [jnp.arange(length, dtype=places.dtype) for length in array.shape]
        indices[summed[side][0]] = places
        return picked(array, jnp.ix_(*indices))

    def product(*arrays: Array) -> list[Array]:
        return bodies.replay(
            equation, *(taken(own, a) if k == own else a for k, a in enumerate(arrays))
        )

    return product, [each if k == own else taken(k, each) for k, each in enumerate(operands)]


def first_places(chosen: Array, count: int) -> Array:
    """The indices where `chosen` is true, at most `count`, filled up to that with others."""
    places = jnp.arange(chosen.size, dtype=jnp.int32)
    if count == 1:
        return jnp.sum(jnp.where(chosen, places, 0), dtype=jnp.int32)[None]
    ranks = lax.cumsum(chosen.astype(jnp.int32))
    order = jnp.where(chosen, ranks - 1, ranks[-1] + places - ranks)
    return jnp.zeros_like(ranks, shape=count).at[order].set(places, mode="drop")
