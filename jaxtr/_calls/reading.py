"""Reading a call: tracing its functions, and turning its pytrees into lists of arrays."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
from jax import Array

from jaxtr._calls import outputs
from jaxtr._calls.batches import Batches, read_batches
from jaxtr._calls.call import Call, Inputs, Reading
from jaxtr._calls.options import Options
from jaxtr._inputs import models, prefixes, tables
from jaxtr._inputs.arrays import copied
from jaxtr._inputs.batching import Batching
from jaxtr._inputs.leaves import Split, is_variable, split, strongly_typed
from jaxtr._inputs.meshes import joining_the_mesh_of, on_the_mesh_of
from jaxtr._inputs.models import LeafKind
from jaxtr._inputs.starts import numbers_as_arrays
from jaxtr._inputs.warn import warn
from jaxtr._tracing import bodies, survey
from jaxtr._tracing.functions import Draft, Function, read_function
from jaxtr._xla.control import vary, varying_axes
from jaxtr._xla.settings import full_precision


def read(call: Call, options: Options) -> Reading:
    """Trace the functions of a call, and raise if they or the bounds do not fit the start."""
    start, args, kinds = split(call.x0), split((call.args, call.data)), models.kinds(call.x0)
    bounds = call.bounds and prefixes.for_each_side(call.bounds, call.x0)
    x_scale = call.x_scale
    if x_scale is not None:
        x_scale = prefixes.for_each_leaf(x_scale, call.x0, 1.0, "x_scale")
    warm = call.warm_start
    warm = warm and warm._replace(multipliers=list(map(jax.tree.leaves, warm.multipliers)))
    fixed = _fixed(call, kinds)
    l1 = None if call.l1 is None else prefixes.for_each_leaf(call.l1, call.x0, 0.0, "l1")
    settings: dict[str, Any] = {
        "bounds": bounds,
        "x_scale": x_scale,
        "gtol": call.gtol,
        "max_steps": call.max_steps,
        "f_scale": call.f_scale,
        "warm_start": warm,
        "fixed": fixed,
        "first_rows": call.first_rows,
        "l1": l1,
    }

    batching = None if call.data is None else Batching.of(call.data, call.batch_size)
    caller = _CallerFunctions(call, options, start, args, batching, {"x": start.emptied()})
    # Inside `shard_map` the iterates differ between devices wherever anything they depend on does.
    x = _as_iterates(start.arrays, varying_axes((start.arrays, settings)))
    functions, batches = caller.trace_all(x)
    if axes := _further_axes(functions, batches, x, args.arrays):
        x = _as_iterates(x, axes)
        functions, batches = caller.trace_all(x)
    if LeafKind.STATISTIC in kinds:
        _warn_of_unused_statistics(functions["fun"], kinds, first=int(batching is not None))
    inputs = jax.tree.map(copied, Inputs(functions, x, args.arrays, batches=batches, **settings))
    return Reading(call, options, inputs, caller.trees)


@dataclass(frozen=True, eq=False)
class _CallerFunctions:
    """The caller's functions, wrapped to take and return lists of arrays, and their tracing.

    Each wrapper's first argument, `integers`, says whether the integers in `args` stay Python's or
    become arrays.
    """

    call: Call
    options: Options
    start: Split
    args: Split
    """The pair of the caller's `args` and `data`."""
    batching: Batching | None
    trees: dict[str, Split]
    """The pytree of "x". Tracing adds those of "aux", "eq" and "ineq"."""

    def trace_all(self, x: list[Array]) -> tuple[dict[str, Function], Batches]:
        squares, args = self.options.loss is not None, self.args

        def objective(places: Any) -> Function:
            return _trace(self.options.function_name, self._objective, [places, x], args)

        with full_precision(), joining_the_mesh_of([*x, *args.arrays]):
            functions, batches = read_batches(objective, x, self.batching, squares)
            for name in ("eq", "ineq"):
                if getattr(self.call, name) is not None:
                    functions[name] = _trace(name, partial(self._constraint, name), [x], args)
            if self.call.preconditioner is not None:
                pair = [[leaf if is_variable(leaf) else None for leaf in x], x]
                functions["preconditioner"] = _trace(
                    "preconditioner", self._preconditioner, pair, args
                )
        return functions, batches

    def _point(self, x: list, arrays: tuple) -> Any:
        """The caller's `x`. It joins the mesh of `args`, so that `vmap` can shard it with them."""
        return self.start.filled(on_the_mesh_of(list(arrays), x))

    def _given(self, integers: bool, arrays: tuple) -> tuple[tuple, Any]:
        """The caller's `args` and `data`, rebuilt around traced arrays."""
        args, data = jax.tree.map(tables.as_data, self.args.filled(arrays))
        return args if integers else numbers_as_arrays(args, (int,)), data

    def _objective(self, integers: bool, places: Any, x: list, *arrays: Array) -> tuple:
        args, data = self._given(integers, arrays)
        batch = () if self.batching is None else (self.batching.gathered(data, places),)
        output = self.call.fun(self._point(x, arrays), *batch, *args)
        output, aux = outputs.objective_arrays(output, self.options, *batch)
        if _has_integers(self.args):
            # A number in the aux may come from an integer in `args`. As an array, it is batched.
            aux = numbers_as_arrays(aux, (int, float))
        self.trees["aux"] = (aux := split(aux)).emptied()
        return output, aux.arrays

    def _constraint(self, name: str, integers: bool, x: list, *arrays: Array) -> list:
        output = getattr(self.call, name)(self._point(x, arrays), *self._given(integers, arrays)[0])
        self.trees[name] = (rows := split(outputs.as_arrays(output))).emptied()
        return rows.arrays

    def _preconditioner(self, integers: bool, tangent: list, x: list, *arrays: Array) -> list:
        assert self.call.preconditioner is not None
        points = self.start.filled(tangent, others=False), self._point(x, arrays)
        output = self.call.preconditioner(*points, *self._given(integers, arrays)[0])
        pairs = zip(self.start.arrays_of(output), x, strict=True)
        return [entry if is_variable(like) else None for entry, like in pairs]


def _fixed(call: Call, kinds: list[LeafKind]) -> list | None:
    """A mask for each array: what the caller has fixed, and all that is not a model's weight."""
    if call.fixed is None and set(kinds) == {LeafKind.WEIGHT}:
        return None
    masks = prefixes.fixed_entries(False if call.fixed is None else call.fixed, call.x0)
    pairs = zip(masks, kinds, strict=True)
    return [mask if kind is LeafKind.WEIGHT else mask | True for mask, kind in pairs]


def _warn_of_unused_statistics(fun: Function, kinds: list[LeafKind], first: int) -> None:
    """Warn if `fun` ignores a model's batch statistics. `x` begins at its input `first`."""
    assert isinstance(fun.body, Draft)
    used = frozenset().union(*survey.reaching(fun.body.closed))
    if any(kind is LeafKind.STATISTIC and i not in used for i, kind in enumerate(kinds, first)):
        warn(models.IN_TRAINING_MODE)


def _as_iterates(arrays: list[Array], axes: frozenset) -> list[Array]:
    """The arrays of `x0`, with the types that they will have during the solve."""
    return [vary(strongly_typed(leaf), axes) if is_variable(leaf) else leaf for leaf in arrays]


def _further_axes(
    functions: dict[str, Function], batches: Batches, x: list, args: list
) -> frozenset:
    """The manual mesh axes over which the functions' values vary, and the variables do not."""
    own = varying_axes(list(filter(is_variable, x)))
    if varying_axes((args, [function.captured for function in functions.values()])) <= own:
        return frozenset()
    values = [functions[name](x, *args) for name in ("eq", "ineq") if name in functions]
    return varying_axes((values, functions["fun"](batches.examples(x)["fun"], x, *args)[0])) - own


def _has_integers(args: Split) -> bool:
    return any(leaf is not None and type(leaf.value) is int for leaf in args.rest)


def _trace(name: str, evaluate: Callable, points: list, args: Split) -> Function:
    """Trace one function, and explain a failure. Raise if it communicates across a `vmap`."""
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
