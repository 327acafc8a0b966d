"""Grouping the steps that apply one operation to like operands, so that one `vmap` computes them.

Operands are alike if they have the same shape and come from the same group. So no member of a group
depends on another, and a true recurrence, in which each iteration needs the last, stays unrolled.
"""

import itertools
import operator
from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtr._tracing import bodies, kinds
from jaxtr._tracing.forms import form_of
from jaxtr._tracing.movement import moved
from jaxtr._tracing.vectorising.steps import LONG_CHAIN, FlatStep, FlatValue, flattened
from jaxtr._tracing.vectorising.views import (
    JOINS,
    MAX_INDEXED,
    MAX_STACKED,
    MOVES,
    Source,
    View,
    has_at_most,
    stacked,
)

# Vectorising must divide the number of operations by this, since each group may add gathers.
LEAST_GAIN = 4


def vectorised(closed: Any, operations: int) -> Callable[..., list[Array]] | None:
    """A function equivalent to a jaxpr of `operations` equations, with far fewer; or `None`."""
    jaxpr = bodies.bare(closed)
    if jaxpr.effects:
        return None
    inputs = [FlatValue(variable.aval) for variable in jaxpr.invars]
    steps, outputs = flattened(closed, inputs)
    used = dict.fromkeys([*outputs, *(value for step in steps for value in step.inputs)])
    constants = _constants([value for value in used if value.array is not None])
    plan = _Plan(constants | {value: View(Source(), value.aval) for value in inputs})
    for step in steps:
        plan.add(step)
    if LEAST_GAIN * sum(group.operations for group in plan.groups.values()) > operations:
        return None

    def evaluate(*arrays: Array) -> list[Array]:
        for value, array in zip(inputs, arrays, strict=True):
            plan.views[value].source.array = array
        for group in plan.groups.values():
            group.compute()
        return [plan.views[value].read() for value in outputs]

    return evaluate


def _constants(values: list[FlatValue]) -> dict[FlatValue, View]:
    """Views of the constants. Small ones of one type share a source, if literals or many."""
    views = {value: View(Source(value.array), value.aval) for value in values}
    literals: dict[Hashable, dict[Hashable, list[FlatValue]]] = defaultdict(
        lambda: defaultdict(list)
    )
    others: dict[Hashable, list[FlatValue]] = defaultdict(list)
    for value in (each for each in values if has_at_most(MAX_STACKED, each.aval)):
        if value.is_literal:
            value.array = np.asarray(value.array, value.aval.dtype)
            literals[value.aval.dtype, value.aval.shape][value.array.tobytes()].append(value)
        else:
            others[value.aval].append(value)
    for distinct in literals.values():
        source = Source(np.stack([equal[0].array for equal in distinct.values()]))
        for place, equal in enumerate(distinct.values()):
            views |= dict.fromkeys(equal, View(source, equal[0].aval, place))
    for alike in (each for each in others.values() if len(each) >= LONG_CHAIN):
        source = Source(jnp.stack([value.array for value in alike]))
        views |= {value: View(source, value.aval, place) for place, value in enumerate(alike)}
    return views


@dataclass(eq=False)
class _Group:
    """The steps, called members, that one `vmap` of `function` computes."""

    function: Callable[..., Sequence[Array]]
    sources: list[Source]
    operations: int
    members: dict[Hashable, tuple[list[View], list[View]]] = field(default_factory=dict)
    """The operands and the results of each. A computation that is repeated is one member."""

    def compute(self) -> None:
        columns = list(zip(*(operands for operands, _ in self.members.values()), strict=True))
        axes = [0 if len({view.identity for view in each}) > 1 else None for each in columns]
        views = (
            c[0] if axis is None else stacked(c) for c, axis in zip(columns, axes, strict=True)
        )
        function = jax.vmap(self.function, axes) if 0 in axes else self.function
        results = function(*(view.read() for view in views))
        for source, result in zip(self.sources, results, strict=True):
            source.array = result


@dataclass(eq=False)
class _Plan:
    """The groups, in the order of evaluation, and the view that holds each value."""

    views: dict[FlatValue, View]
    groups: dict[Hashable, _Group] = field(default_factory=dict)

    def add(self, step: FlatStep) -> None:
        """Put a step in a group, unless it only moves data, and give each of its outputs a view."""
        operands, name = [self.views[value] for value in step.inputs], step.equation.primitive.name
        avals = [value.aval for value in step.outputs]
        is_small = all(has_at_most(MAX_STACKED, aval) for aval in avals)
        is_indexed = all(has_at_most(MAX_INDEXED, view.aval) for view in operands)
        joins_pieces = name in JOINS and not any(view.is_large_array for view in operands)
        if step.signs is not None:
            results = self._sum(step, operands)
        elif name in MOVES and is_indexed and (is_small or joins_pieces):
            operands = self._in_one_source(step, operands)
            places = moved(step.equation, [view.places for view in operands])
            results = list(map(operands[0].at, places))
        else:
            key = _operation(step.equation) if is_small else None
            results = self._member(
                step, key, partial(bodies.replay, step.equation), operands, avals
            )
        self.views.update(zip(step.outputs, results, strict=True))

    def _member(
        self, step: FlatStep, key: Hashable, function: Callable, operands: list[View], avals: list
    ) -> list[View]:
        """Add a step to the group for `key`, and return its results. `None` makes a new group.

        Only steps of one role share a group. Otherwise a derivative that nothing needs would be
        computed too, and could become `0 * inf`.
        """
        if key is None or not all(has_at_most(MAX_STACKED, aval) for aval in avals):
            key = object()
        key = key, step.role, *(view.stacking_key for view in operands)
        if (group := self.groups.get(key)) is None:
            group = _Group(function, [Source() for _ in avals], max(len(operands) // 2, 1))
            self.groups[key] = group
        identity = tuple(view.identity for view in operands)
        if identity not in group.members:
            pairs = zip(group.sources, avals, strict=True)
            results = [View(source, aval, len(group.members)) for source, aval in pairs]
            group.members[identity] = operands, results
        return group.members[identity][1]

    def _sum(self, step: FlatStep, terms: list[View]) -> list[View]:
        alike = defaultdict(list)
        for sign, term in zip(step.signs or (), terms, strict=True):
            alike[sign, term.stacking_key].append(term)
        signs, aval = tuple(sign for sign, _ in alike), step.outputs[0].aval
        operands = list(map(stacked, alike.values()))
        return self._member(step, signs, partial(_signed_sum, signs), operands, [aval])

    def _in_one_source(self, step: FlatStep, views: list[View]) -> list[View]:
        """The same values, copied to a new source if they are in several."""
        pieces = defaultdict(list)
        for view in views:
            pieces[view.source].append(view)
        if len(pieces) == 1:
            return views
        runs = [
            own[0].at(np.concatenate([v.places.ravel() for v in own])) for own in pieces.values()
        ]
        whole = jax.ShapeDtypeStruct((sum(run.aval.size for run in runs),), views[0].aval.dtype)
        (joined,) = self._member(step, "joined", _joined, runs, [whole])
        ordered = list(itertools.chain(*pieces.values()))
        parts = np.split(joined.places, np.cumsum([view.aval.size for view in ordered])[:-1])
        found = {v: joined.at(p.reshape(v.aval.shape)) for v, p in zip(ordered, parts, strict=True)}
        return [found[view] for view in views]


def _operation(equation: Any) -> Hashable:
    """A key that is equal for equations which one `vmap` can compute; `None` if it is not safe."""
    name = equation.primitive.name
    if kinds.is_standard(equation):
        return kinds.source(inner := kinds.primal(equation)), form_of(inner).sealed
    if name not in kinds.SMOOTH and not hasattr(lax, f"{name}_p"):
        return None
    if kinds.mixes_members(equation) or any(map(_holds_jaxpr, equation.params.values())):
        return None
    return equation.primitive, equation.ctx, *equation.params.items()


def _holds_jaxpr(parameter: Any) -> bool:
    each = parameter if isinstance(parameter, tuple) else [parameter]
    return any(hasattr(bodies.bare(entry), "eqns") for entry in each)


def _signed_sum(signs: Sequence[int], *stacks: Array) -> list[Array]:
    sums = (jnp.sum(stack, axis=0, dtype=stack.dtype) for stack in stacks)
    return [
        reduce(operator.add, (s if sign > 0 else -s for sign, s in zip(signs, sums, strict=True)))
    ]


def _joined(*runs: Array) -> list[Array]:
    return [jnp.concatenate(runs)]
