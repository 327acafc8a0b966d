"""A call, read afresh: its functions are traced, and its pytrees become lists of arrays.

The compiled program sees nothing else of the caller's, so it is never out of date, and keeps no
object of theirs alive. The pytrees are put back around its results.
"""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxtr._calls import outputs
from jaxtr._calls.batches import BatchFunctions, read_batches
from jaxtr._calls.options import Options
from jaxtr._inputs import prefixes, tables
from jaxtr._inputs.arrays import copied
from jaxtr._inputs.interleaving import Interleaving
from jaxtr._inputs.leaves import Split, is_variable, split
from jaxtr._inputs.meshes import joining_the_mesh_of
from jaxtr._inputs.rows import Batching
from jaxtr._inputs.starts import numbers_as_arrays
from jaxtr._problem.problem import WarmStart
from jaxtr._sparsity.structure import Structure
from jaxtr._tracing import bodies, survey
from jaxtr._tracing.functions import Draft, Function, read_function
from jaxtr._xla.control import vary, varying_axes
from jaxtr._xla.settings import full_precision

FUNCTIONS = ("fun", "eq", "ineq", "preconditioner")


class Call(NamedTuple):
    """The caller's functions and pytrees."""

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
    warm_start: WarmStart | None = None
    fixed: Any = None
    data: Any = None
    batch_size: int | None = None
    first_rows: Array | None = None


class Inputs(NamedTuple):
    """What the compiled program is given. The lists hold an entry for each array of a pytree."""

    functions: dict[str, Function]
    """"fun" returns the lists of its output and of its aux; each of the others returns one."""
    x0: list[Array]
    args: list[Array]
    """Those of `data` come last."""
    bounds: tuple[list, list] | None
    x_scale: list | None
    gtol: Array | None
    max_steps: Array | None
    f_scale: Array | None
    warm_start: WarmStart | None = None
    fixed: list | None = None
    first_rows: Array | None = None
    batches: BatchFunctions | None = None
    interleaving: Interleaving | None = None
    structure: Structure | None = None

    @property
    def constraints(self) -> list[str]:
        """Which of "eq" and "ineq" are among the functions."""
        return [name for name in ("eq", "ineq") if name in self.functions]


@dataclass(frozen=True, eq=False)
class Reading:
    """A call as it is now."""

    call: Call
    options: Options
    inputs: Inputs
    trees: dict[str, Split]
    """The pytrees of "x" and, if there are any, of "aux", "eq" and "ineq", without their arrays."""

    @property
    def drafts(self) -> dict[str, Draft]:
        """The traced functions."""
        bodies = {name: function.body for name, function in self.inputs.functions.items()}
        return {name: body for name, body in bodies.items() if isinstance(body, Draft)}

    def owner(self, name: str) -> Any:
        """The object that lives for as long as the caller has one of the functions."""
        function = inspect.unwrap(getattr(self.call, name if name in FUNCTIONS else "fun"))
        return getattr(function, "__self__", function)


def read(call: Call, options: Options) -> Reading:
    """Trace the functions of a call, and raise if they or the bounds do not fit the start."""
    start, args = split(call.x0), split((call.args, call.data))
    trees = {"x": start.emptied()}
    batching = None if call.data is None else Batching.of(call.data, call.batch_size)

    def given(integers: bool, arrays: tuple) -> tuple[tuple, Any]:
        further, data = jax.tree.map(tables.as_data, args.filled(arrays))
        return further if integers else numbers_as_arrays(further, (int,)), data

    def precondition(integers: bool, tangent: list, x: list, *arrays: Array) -> list:
        assert call.preconditioner is not None
        points = start.filled(tangent, others=False), start.filled(x)
        output = call.preconditioner(*points, *given(integers, arrays)[0])
        pairs = zip(start.arrays_of(output), x, strict=True)
        return [entry if is_variable(like) else None for entry, like in pairs]

    def constraint(name: str, integers: bool, x: list, *arrays: Array) -> list:
        output = getattr(call, name)(start.filled(x), *given(integers, arrays)[0])
        trees[name] = (rows := split(outputs.as_arrays(output))).emptied()
        return rows.arrays

    def objective(integers: bool, x: list, *arrays: Array, places: Any = None) -> tuple:
        (further, data), model = given(integers, arrays), start.filled(x)
        batch = () if batching is None else (batching.gathered(data, places),)
        output, aux = outputs.of_objective(call.fun(model, *batch, *further), options, *batch)
        if _has_integers(args):
            # What is computed from `args` is data, which a batch has for each member.
            aux = numbers_as_arrays(aux, (int, float))
        trees["aux"] = (aux := split(aux)).emptied()
        return output, aux.arrays

    def of_batch(integers: bool, places: Array, *others: Any) -> tuple:
        return objective(integers, *others, places=places)

    def trace_all(x: list[Array]) -> tuple[dict[str, Function], BatchFunctions | None]:
        label, batches = "residuals" if options.loss else "fun", None
        with full_precision(), joining_the_mesh_of([*x, *args.arrays]):
            if batching is None:
                functions = {"fun": _trace(label, objective, [x], args)}
            else:
                functions, batches = read_batches(
                    lambda places: _trace(label, of_batch, [places, x], args),
                    batching,
                    squares=options.loss is not None,
                )
            for name in ("eq", "ineq"):
                if getattr(call, name) is not None:
                    functions[name] = _trace(name, partial(constraint, name), [x], args)
            if call.preconditioner is not None:
                points = [[leaf if is_variable(leaf) else None for leaf in x], x]
                functions["preconditioner"] = _trace("preconditioner", precondition, points, args)
        return functions, batches

    bounds = call.bounds and prefixes.for_each_side(call.bounds, call.x0)
    x_scale = call.x_scale
    if x_scale is not None:
        x_scale = prefixes.for_each_leaf(x_scale, call.x0, 1.0, "x_scale")
    warm = call.warm_start
    warm = warm and warm._replace(multipliers=list(map(jax.tree.leaves, warm.multipliers)))
    fixed = None if call.fixed is None else prefixes.fixed_entries(call.fixed, call.x0)
    limits = bounds, x_scale, call.gtol, call.max_steps, call.f_scale, warm, fixed, call.first_rows
    # Inside `shard_map` the iterates differ between devices wherever anything they depend on does.
    x = _as_iterates(start.arrays, varying_axes((start.arrays, limits)))
    functions, batches = trace_all(x)
    if axes := _further_axes(functions, batches, x, args.arrays):
        x = _as_iterates(x, axes)
        functions, batches = trace_all(x)
    inputs = jax.tree.map(copied, Inputs(functions, x, args.arrays, *limits, batches))
    return Reading(call, options, inputs, trees)


def _as_iterates(arrays: list[Array], axes: frozenset) -> list[Array]:
    """The arrays of `x0`, with the types that they will have during the solve."""

    def typed(leaf: Array) -> Array:
        return vary(jnp.asarray(leaf, leaf.dtype) if jax.typeof(leaf).weak_type else leaf, axes)

    return [typed(leaf) if is_variable(leaf) else leaf for leaf in arrays]


def _further_axes(
    functions: dict[str, Function], batches: BatchFunctions | None, x: list, args: list
) -> frozenset:
    """The manual mesh axes over which the functions' values vary, and the variables do not."""
    own = varying_axes(list(filter(is_variable, x)))
    if varying_axes((args, [function.captured for function in functions.values()])) <= own:
        return frozenset()
    values = [functions[name](x, *args) for name in ("eq", "ineq") if name in functions]
    places = batches.examples["fun"] if batches else ()
    return varying_axes((values, functions["fun"](*places, x, *args)[0])) - own


def _has_integers(args: Split) -> bool:
    return any(leaf is not None and type(leaf.value) is int for leaf in args.rest)


def _trace(name: str, evaluate: Callable, points: list, args: Split) -> Function:
    """`evaluate` is first told whether to pass the integers in `args` as Python's own."""
    with outputs.explaining_failures(name, args=args.merge()[0]):
        try:
            function = read_function(partial(evaluate, True), points, args.arrays)
        except (AttributeError, TypeError) as error:
            # A function may treat its integers as arrays, as in `count.astype(float)`.
            if not _has_integers(args):
                raise
            try:
                function = read_function(partial(evaluate, False), points, args.arrays)
            except Exception:
                raise error from None
    assert isinstance(function.body, Draft)
    if axes := survey.mapped_axes(bodies.bare(function.body.closed)):
        raise ValueError(
            f"{name} uses a collective, such as pmean, over the vmap axis {axes.pop()!r}. The "
            "members of a batch are solved apart, each in its own number of steps, so they cannot "
            "exchange values. Move the vmap inside the function and solve once, or compute what "
            "does not depend on x before the solve."
        )
    return function
