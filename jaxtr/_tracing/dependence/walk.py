"""Finding a Jacobian's pattern by propagating dependence through a jaxpr and those nested in it.

The jaxpr is a derivative, linear in its variables. So custom rules have been applied already, and
only linear operations need a rule here.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from scipy import sparse

from jaxtr._tracing import bodies, kinds, survey
from jaxtr._tracing.dependence import moves, rules
from jaxtr._tracing.dependence.context import ArrayInfo, Context, Rule, dependent
from jaxtr._tracing.dependence.known import Known
from jaxtr._tracing.dependence.rows import Pattern, Rows

# The work that is charged to the budget for each variable, in entries of patterns.
HANDLING = 8


def pattern_of(context: Context, closed: Any, data: Sequence[Any]) -> Pattern:
    """The Jacobian's pattern, for a linear jaxpr that takes `data` and then the variables.

    An entry of `data` is `None` if its value is not known.
    """
    shape = closed.in_avals[-1].shape
    context.budget.spend(shape[0], HANDLING)
    given = [None if array is None else Known.given(array, i) for i, array in enumerate(data)]
    outputs = _walk(context, closed, [*given, Rows.variables(shape, 0, shape[0])])
    return _stacked(context, outputs, closed.out_avals, shape[0])


def _stacked(context: Context, values: Sequence[ArrayInfo], types: Sequence, count: int) -> Pattern:
    """The patterns of some arrays in `count` variables, one below another."""
    blocks = [
        context.budget.pattern(value)
        if isinstance(value, Rows)
        else Pattern((kind.size, count), dtype=bool)
        for value, kind in zip(values, types, strict=True)
    ]
    return sparse.vstack(blocks, format="csr")


def _walk(context: Context, closed: Any, inputs: Sequence[ArrayInfo]) -> list[ArrayInfo]:
    jaxpr, consts = bodies.opened(closed)
    constants = [None if isinstance(c, jax.core.Tracer) else Known.given(c) for c in consts]
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs], strict=True))

    def read(atom: Any) -> ArrayInfo:
        if isinstance(atom, core.Literal):
            kind: Any = atom.aval
            return Known.given(np.asarray(atom.val, kind.dtype))
        return values[atom]

    for equation, finished in _schedule(jaxpr):
        outputs = _apply(context, equation, list(map(read, equation.invars)))
        values.update(zip(equation.outvars, outputs, strict=True))
        for variable in finished:
            del values[variable]
    return list(map(read, jaxpr.outvars))


def _schedule(jaxpr: Any) -> list[tuple[Any, set]]:
    """The equations that the outputs need, each with the values that it is the last to use."""
    needed, steps = {atom for atom in jaxpr.outvars if isinstance(atom, core.Var)}, []
    for equation in reversed(jaxpr.eqns):
        if not needed.isdisjoint(equation.outvars):
            used = {atom for atom in equation.invars if isinstance(atom, core.Var)}
            steps.append((equation, used - needed))
            needed |= used
    return steps[::-1]


def _apply(context: Context, equation: Any, inputs: list[ArrayInfo]) -> Sequence[ArrayInfo]:
    name, varies = equation.primitive.name, bool(dependent(inputs))
    if (body := kinds.called(equation)) is not None:
        return _walk(context, body, inputs)
    if not varies:
        if all(isinstance(value, Known) for value in inputs) and _may_run(equation):
            known: Any = inputs
            run = partial(moves.evaluate, equation)
            outputs = Known.derived(run, known, moves.count_moved(equation), moves.rounds(equation))
            return [outputs.part(index) for index in range(len(equation.outvars))]
        if name != "scan":  # Its counter may be known, and index a later one.
            return [None] * len(equation.outvars)
    rule = _NESTED.get(name) or rules.find(equation)
    if rule is not None and (found := rule(context, equation, inputs)) is not None:
        return found
    if not varies:
        return [None] * len(equation.outvars)
    context.caveats.append(f"the operation {name} is taken to mix all of its entries")
    return rules.all_to_all(context, equation, inputs)


def _may_run(equation: Any) -> bool:
    """Whether an equation can be evaluated during the analysis: it has no effect or callback."""
    inner = core.jaxprs_in_params(equation.params)
    is_closed = not (equation.effects or kinds.is_callback(equation))
    return is_closed and not any(map(survey.calls_python, inner))


def _branched(context: Context, equation: Any, inputs: list[ArrayInfo]) -> list[ArrayInfo]:
    branches = [_walk(context, branch, inputs[1:]) for branch in equation.params["branches"]]
    cases = map(dependent, zip(*branches, strict=True))
    return [
        context.budget.union(arrays, output.aval.shape) if arrays else None
        for arrays, output in zip(cases, equation.outvars, strict=True)
    ]


def _solved(context: Context, equation: Any, inputs: list[ArrayInfo]) -> list[ArrayInfo]:
    counts = equation.params["const_lengths"]
    first = counts.matvec + counts.vecmat
    used = [*inputs[first : first + counts.solve], *inputs[sum(counts) :]]
    return _walk(context, equation.params["jaxprs"].solve, used)


def _scanned(context: Context, equation: Any, inputs: list[ArrayInfo]) -> list[ArrayInfo] | None:
    """The rule of a scan. All iterations are analysed as one batch, with carries as variables."""
    params, counts = equation.params, bodies.scan_counts(equation.params)
    if counts is None or not (length := params["length"]):
        return None
    first, second = counts[0], sum(counts)
    types = [atom.aval for atom in equation.invars]
    stacks = [kind.update(shape=(length, *kind.shape)) for kind in types[first:second]]
    axes = (None,) * first + (0,) * (len(inputs) - first)
    iterations = jax.vmap(partial(bodies.call, params["jaxpr"]), axes, axis_size=length)
    try:
        closed = jax.make_jaxpr(iterations)(*types[:first], *stacks, *types[second:])
    except NotImplementedError:  # An operation has no form for a batch.
        return None

    origins = _origins(params["jaxpr"], first, second)
    linked = [i for i, own in enumerate(origins) if dependent([inputs[j] for j in own])]
    count = next((rows.table.shape[1] for rows in dependent(inputs)), 0)
    starts = np.cumsum([count, *(stacks[i].size for i in linked)]).tolist()
    context.budget.spend(total := starts[-1])
    carries = [_carry_values(equation, inputs, i, sorted(own)) for i, own in enumerate(origins)]
    for index, start in zip(linked, starts, strict=False):
        carries[index] = Rows.variables(stacks[index].shape, start, total)
    wider = [value.widened(total) if isinstance(value, Rows) else value for value in inputs]
    outputs = _walk(context, closed, [*wider[:first], *carries, *wider[second:]])

    order = slice(None, None, -1 if params["reverse"] else 1)
    earlier = slice(1, None) if params["reverse"] else slice(-1)
    links = [Pattern((0, total), dtype=bool)]
    for index in linked:
        kind = types[first + index]
        handed = [wider[first + index], _taken(outputs[index], earlier)]
        sizes = [kind, kind.update(shape=(length - 1, *kind.shape))]
        links.append(_stacked(context, handed[order], sizes[order], total))
    last = 0 if params["reverse"] else -1
    outputs[: len(stacks)] = [_taken(value, last) for value in outputs[: len(stacks)]]
    chain = sparse.vstack(links, format="csr")
    return [
        _without_carries(context, v, chain, count) if isinstance(v, Rows) else v for v in outputs
    ]


def _origins(body: Any, first: int, second: int) -> list[frozenset[int]]:
    """For each carry of a scan, the operands that reach it in any number of iterations."""
    direct = survey.reaching(body)
    origins = [direct[index] | {first + index} for index in range(second - first)]
    for _ in origins:
        origins = [
            own.union(*(origins[j - first] for j in own if first <= j < second)) for own in origins
        ]
    return origins


def _carry_values(
    equation: Any, inputs: list[ArrayInfo], index: int, origins: list[int]
) -> ArrayInfo:
    """The values of a scan's carry `index` before each iteration, if its `origins` are known."""
    parents = [value for place in origins if isinstance(value := inputs[place], Known)]
    if len(parents) < len(origins) or not _may_run(equation):
        return None
    counts = bodies.scan_counts(equation.params)
    assert counts is not None
    first, second = counts[0], sum(counts)

    def recording(*arrays: jax.Array) -> list[jax.Array]:
        carries = bodies.call(equation.params["jaxpr"], *arrays)[: second - first]
        return [*carries, arrays[first + index]]

    @jax.jit
    def run(*arrays: jax.Array) -> Sequence[jax.Array]:
        given = dict(zip(origins, arrays, strict=True))
        blank = (jnp.zeros(atom.aval.shape, atom.aval.dtype) for atom in equation.invars)
        operands = [given.get(*pair) for pair in enumerate(blank)]
        return bodies.rebuild(equation, [], [recording], operands)[-1:]

    return Known.derived(run, parents, rounds=True).part(0)


def _taken(value: ArrayInfo, index: int | slice) -> ArrayInfo:
    if isinstance(value, Rows):
        return value.at(value.ids[index, ...])
    return value and Known.derived(lambda array: array[index], [value], moved=1)


def _without_carries(context: Context, rows: Rows, links: Pattern, count: int) -> Rows:
    """Replace dependence on a scan's carries by dependence on the `count` true variables.

    `links` has what each carry depends on directly. Its transitive closure is found by squaring.
    """
    budget, own = context.budget, context.budget.pattern(rows)
    reach, chain = own[:, count:], links[:, count:]
    while (further := reach + budget.product(reach, chain)).nnz > reach.nnz:
        reach, chain = further, budget.product(chain, chain)
    whole = own[:, :count] + budget.product(reach, links[:, :count])
    return budget.checked(Rows.of(whole, rows.ids.shape))


_NESTED: dict[str, Rule] = {
    "cond": _branched,
    "custom_linear_solve": _solved,
    "scan": _scanned,
}
