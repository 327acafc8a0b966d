"""A `vmap` that keeps the batch on the last axis, and knows which of its lanes are active.

With the members side by side in memory, neighbouring threads read neighbouring addresses.
`jax.vmap` cannot give that layout, because most of its rules move the batch to the front. So this
module walks the jaxpr itself, and leaves to `jax.vmap` only the primitives that it has no rule for.
"""

import contextlib
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core

from jaxtr._backends.xla.reducing import reduced
from jaxtr._tracing import bodies, survey
from jaxtr._tracing.kinds import (
    CALLS,
    ELEMENTWISE,
    FROM_THE_FRONT,
    REDUCTIONS,
    is_for_speed,
    mixes_members,
)
from jaxtr._xla.control import while_loop

# A larger matrix product is left to the library that XLA calls.
SMALL_PRODUCT = 1024


@dataclass(frozen=True, eq=False)
class Shared:
    """An array that is the same in every lane, and so has no axis for them."""

    array: Array


LaneValue = Array | Shared


@dataclass(frozen=True, eq=False)
class Lanes:
    """Which lanes are active."""

    active: Array

    @property
    def shape(self) -> tuple[int, ...]:
        return self.active.shape

    def only(self, chosen: Array) -> "Lanes":
        """The same lanes, with fewer of them active."""
        return Lanes(self.active & chosen)


def map_lanes(function: Callable, active: Array, *inputs: Any, share: bool = False) -> Any:
    """Map `function` over the last axis of every input that is not `Shared`.

    An inactive lane keeps no loop going, and its outputs are arbitrary. With `share`, an output
    that is the same in every lane comes back as `Shared`.
    """
    one = jax.tree.map(lambda v: v.array if isinstance(v, Shared) else v[..., 0], inputs)
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*one)
    lanes = Lanes(active)
    outputs = call(closed, jax.tree.leaves(inputs), lanes)
    return jax.tree.unflatten(
        jax.tree.structure(shapes), outputs if share else widen(outputs, lanes)
    )


def widen(values: Sequence[LaneValue], lanes: Lanes) -> list[Array]:
    """Give each shared value an axis of lanes."""

    def spread(array: Array) -> Array:
        shape = jnp.shape(array)
        return lax.broadcast_in_dim(array, shape + lanes.shape, range(len(shape)))

    return [spread(value.array) if isinstance(value, Shared) else value for value in values]


def call(closed: Any, inputs: Sequence[LaneValue], lanes: Lanes) -> list[LaneValue]:
    """Evaluate a jaxpr in every lane."""
    jaxpr, consts = bodies.opened(closed)
    known: dict[Any, LaneValue] = dict(zip(jaxpr.constvars, map(Shared, consts), strict=True))
    known.update(zip(jaxpr.invars, inputs, strict=True))

    def read(atom: Any) -> LaneValue:
        return Shared(atom.val) if isinstance(atom, core.Literal) else known[atom]

    for equation in jaxpr.eqns:
        outputs = _apply(equation, [read(atom) for atom in equation.invars], lanes)
        known.update(zip(equation.outvars, outputs, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def _apply(equation: Any, inputs: list[LaneValue], lanes: Lanes) -> Sequence[LaneValue]:
    name, params = equation.primitive.name, equation.params
    if name in CALLS:
        return call(params[CALLS[name]], inputs, lanes)

    def bind(*arrays: Array) -> Sequence[Array]:
        return bodies.bind(equation, *arrays)

    arrays = [value.array if isinstance(value, Shared) else value for value in inputs]
    shared = [isinstance(value, Shared) for value in inputs]
    if all(shared):
        return [Shared(output) for output in bind(*arrays)]
    if is_for_speed(equation):
        return inputs  # An accelerator would rather repeat some work than launch another kernel.
    if name in ELEMENTWISE:
        shape = equation.outvars[0].aval.shape + lanes.shape
        return bind(*(_stretch(value, shape) for value in inputs))
    if name in REDUCTIONS:
        return [reduced(name, tuple(params["axes"]), arrays[0])]
    if name in FROM_THE_FRONT:
        return bind(*widen(inputs, lanes))
    if name in _RULES and (outputs := _RULES[name](params, inputs, lanes)) is not None:
        return outputs
    nested = core.jaxprs_in_params(params)
    if not (mixes_members(equation) or any(survey.holds(each, mixes_members) for each in nested)):
        # A callback with no `vmap_method` is one of the operations that `vmap` refuses.
        with contextlib.suppress(NotImplementedError):
            return jax.vmap(bind, [None if is_shared else -1 for is_shared in shared], -1)(*arrays)
    return _lane_by_lane(bind, inputs, lanes)


def _lane_by_lane(bind: Callable, inputs: list[LaneValue], lanes: Lanes) -> list[Array]:
    """Apply a primitive to each lane in a loop, where `vmap` would refuse it or mix the members."""

    def in_lane(lane: Array) -> list[Array]:
        return bind(*(v.array if isinstance(v, Shared) else v[..., lane] for v in inputs))

    return [
        jnp.moveaxis(output, 0, -1) for output in lax.map(in_lane, jnp.arange(len(lanes.active)))
    ]


def _stretch(value: LaneValue, shape: tuple[int, ...]) -> Array:
    """Broadcast a value to `shape`, whose last axis is the lanes."""
    if isinstance(value, Shared):
        return lax.broadcast_in_dim(value.array, shape, range(jnp.ndim(value.array)))
    return lax.broadcast_in_dim(value, shape, range(len(shape) - value.ndim, len(shape)))


def _broadcast(params: dict, inputs: list, lanes: Lanes) -> list[Array]:
    shape, kept = tuple(params["shape"]), tuple(params["broadcast_dimensions"])
    return [lax.broadcast_in_dim(inputs[0], shape + lanes.shape, (*kept, len(shape)))]


def _reshape(params: dict, inputs: list, lanes: Lanes) -> list[Array]:
    order = params["dimensions"] and (*params["dimensions"], len(params["dimensions"]))
    return [lax.reshape(inputs[0], tuple(params["new_sizes"]) + lanes.shape, order)]


def _transpose(params: dict, inputs: list, lanes: Lanes) -> list[Array]:
    return [lax.transpose(inputs[0], (*params["permutation"], len(params["permutation"])))]


def _dot(params: dict, inputs: list, lanes: Lanes) -> list[Array] | None:
    """A small matrix product as a product of entries and a sum. `None` for a larger one.

    XLA would run a batch of tiny matrix products one member at a time.
    """
    contracted, batch = params["dimension_numbers"]
    common = len(contracted[0]) + len(batch[0])
    left, right = (
        jnp.moveaxis(array, (*summed, *kept), range(common))
        for array, summed, kept in zip(widen(inputs, lanes), contracted, batch, strict=True)
    )
    if math.prod(left.shape[:-1] + right.shape[common:-1]) > SMALL_PRODUCT:
        return None
    dtype = params["preferred_element_type"] or left.dtype
    wider = jnp.expand_dims(left, range(left.ndim - 1, left.ndim + right.ndim - common - 2))
    product = wider.astype(dtype) * jnp.expand_dims(right, range(common, left.ndim - 1))
    return [reduced("reduce_sum", tuple(range(len(contracted[0]))), product)]


def _cond(params: dict, inputs: list, lanes: Lanes) -> list[Array] | None:
    """Run every branch, each with only its own lanes active, and select among the results."""
    if params.get("branches_platforms") is not None:
        return None
    index = widen(inputs[:1], lanes)[0]
    results = [
        widen(call(branch, inputs[1:], lanes.only(index == case)), lanes)
        for case, branch in enumerate(params["branches"])
    ]
    return [
        lax.select_n(_stretch(index, cases[0].shape), *cases)
        for cases in zip(*results, strict=True)
    ]


def _while(params: dict, inputs: list, lanes: Lanes) -> list[Array]:
    """Loop until no active lane goes on. A lane that has ended keeps its carry."""
    first = params["cond_nconsts"]
    second = first + params["body_nconsts"]

    def tested(carry: list[Array], busy: Lanes) -> tuple[list[Array], Array]:
        going = call(params["cond_jaxpr"], inputs[:first] + carry, busy)
        return carry, busy.active & widen(going, lanes)[0]

    def body(loop: tuple[list[Array], Array]) -> tuple[list[Array], Array]:
        carry, busy = loop[0], Lanes(loop[1])
        new = widen(call(params["body_jaxpr"], inputs[first:second] + carry, busy), lanes)
        return tested(
            [jnp.where(busy.active, *pair) for pair in zip(new, carry, strict=True)], busy
        )

    start = tested(widen(inputs[second:], lanes), lanes)
    return while_loop(lambda loop: jnp.any(loop[1]), body, start)[0]


_RULES: dict[str, Callable[[dict, list, Lanes], list[Array] | None]] = {
    "broadcast_in_dim": _broadcast,
    "cond": _cond,
    "dot_general": _dot,
    "reshape": _reshape,
    "transpose": _transpose,
    "while": _while,
}
