"""Looking for a call's sparsity, once for each form of function and each set of its indices."""

import itertools
import weakref
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxtr._calls.call import Inputs, Reading
from jaxtr._calls.posing import flat_objective
from jaxtr._calls.program import ravel
from jaxtr._inputs.layout import Layout
from jaxtr._inputs.leaves import is_traced, is_variable
from jaxtr._inputs.meshes import mesh_of
from jaxtr._problem.problem import MAX_DENSE_SIZE, half_squares, lagrangian
from jaxtr._sparsity.constrained import finding as constrained
from jaxtr._sparsity.finding import Finding, find, refusal
from jaxtr._sparsity.structure import Structure
from jaxtr._tracing.cache import remembered
from jaxtr._tracing.forms import Key
from jaxtr._tracing.parameters import contents
from jaxtr._xla.device import NO_HOST, has_host, platform_in_use
from jaxtr._xla.settings import is_exported, solver_settings
from jaxtr.methods._newton import Choice

# How many sets of indices are remembered for one form of function.
REMEMBERED_FINDINGS = 4
# Up to these sizes a constrained problem stays dense. The first is low because every step needs a
# Hessian. An accelerator factorises dense matrices quickly; without the host, its only other choice
# is a band, which suits it badly.
MAX_DENSE_CONSTRAINED, MAX_ON_ACCELERATOR, MAX_WITHOUT_HOST = 64, 1000, 4000

_found: weakref.WeakValueDictionary[bytes, Structure] = weakref.WeakValueDictionary()


class _CachedFinding(NamedTuple):
    """A `Finding`, with the `_marks` of the arrays for which it holds."""

    finding: Finding
    marks: list[Hashable]


def with_structure(reading: Reading, varying: Sequence[int] = ()) -> Reading:
    """The reading with the sparsity structure of its curvature, if its method can use one.

    `varying` lists the arrays of `x0` and `args`, by index, that differ between the members of a
    batch. The reading holds only placeholders for those, so their values are not used.
    """
    options, inputs = reading.options, reading.inputs
    if options.sparsity is False:
        return reading
    insist, structure = options.sparsity is True, None
    size = sum(x.size * (1 + (x.dtype.kind == "c")) for x in inputs.x0 if is_variable(x))
    if not insist and _is_small(reading, size):
        return reading
    if not (reason := _why_not_sparse(reading)):
        structure, reason, _ = _cached_finding(reading, varying)
    if structure is None and insist:
        raise refusal(reason)
    if structure is not None:
        _found.setdefault(structure.digest, structure)
    return replace(reading, inputs=inputs._replace(structure=structure))


def with_same_structure(reading: Reading, digest: bytes) -> Reading:
    """The reading with the structure of this digest, which an earlier reading of it had."""
    if (structure := _found.get(digest) or with_structure(reading).inputs.structure) is None:
        raise ValueError("The sparsity of this state is no longer known. Step it once outside jit.")
    return replace(reading, inputs=reading.inputs._replace(structure=structure))


def _is_small(reading: Reading, size: int) -> bool:
    """Whether a problem of this size stays dense under `sparsity="auto"`."""
    if not reading.inputs.constraints:
        return size <= MAX_DENSE_SIZE
    if (machine := _machine(reading)).runs_loops:
        return size <= MAX_DENSE_CONSTRAINED
    return size <= (MAX_ON_ACCELERATOR if machine.has_host else MAX_WITHOUT_HOST)


def _machine(reading: Reading) -> constrained.Machine:
    on_cpu = platform_in_use(_arrays(reading.inputs)) == "cpu"
    return constrained.Machine(on_cpu or reading.options.kernel is True, has_host())


def _why_not_sparse(reading: Reading) -> str:
    """What rules out a sparse factorisation, as a phrase for an error; empty if nothing does."""
    method, inputs = reading.options.method, reading.inputs
    if not (isinstance(method, Choice) and method.takes_sparsity):
        return "only the methods 'auto', 'conic_newton' and 'gauss_newton' can, without dense="
    if inputs.batches.batching is not None:
        return "it has data, whose batches are read one at a time. Pass the arrays in args"
    if "preconditioner" in inputs.functions and not inputs.constraints:
        return "it has a preconditioner, which is for the matrix-free path"
    if not (inputs.constraints or has_host()):
        return NO_HOST
    if is_exported():
        return "jax.export cannot keep the calls to the host that a factorisation makes"
    if reading.options.sparsity is not True and mesh_of(_arrays(inputs)) is not None:
        return "its arrays may be sharded, and a factorisation would gather them"
    return ""


def _arrays(inputs: Inputs) -> list[Any]:
    """Every array that the objective and constraints take, in the order of `_FlatFunctions`."""
    scale = [] if inputs.f_scale is None else [inputs.f_scale]
    captured = (inputs.functions[name].captured for name in ["fun", *inputs.constraints])
    return [*inputs.x0, *inputs.args, *itertools.chain(*captured), *scale]


def _cached_finding(reading: Reading, varying: Sequence[int]) -> Finding:
    """`_detect`, unless an earlier finding for these functions rests on the same values."""
    options, inputs = reading.options, reading.inputs
    drafts = {name: reading.drafts[name] for name in ["fun", *inputs.constraints]}
    arrays = _arrays(inputs)
    known = [None if i in varying or is_traced(a) else a for i, a in enumerate(arrays)]
    assert isinstance(options.method, Choice)
    squares = options.loss is not None and options.method.takes_squares
    types = ((a.shape, a.dtype, own is None) for a, own in zip(arrays, known, strict=True))
    forms = ((name, draft.key) for name, draft in drafts.items())
    machine = _machine(reading)
    key = Key((find, *forms, squares, options.loss, options.sparsity, machine, *types))
    owners = [reading.owner(name) for name, draft in drafts.items() if draft.holds_data]
    entries = remembered(key, list, owners)
    for entry in entries:
        if entry.marks == _marks(entry.finding, known):
            return entry.finding
    with solver_settings():
        flat = _FlatFunctions(inputs, options.loss)
        finding = _detect(flat, known, squares, options.sparsity is True, machine)
    # A finding of "dense" does not record the data that it rests on, so with `sparsity=True` it is
    # not remembered.
    if finding.structure is not None or options.sparsity is not True:
        entries[:] = (
            _CachedFinding(finding, _marks(finding, known)),
            *entries[: REMEMBERED_FINDINGS - 1],
        )
    return finding


def _marks(finding: Finding, known: Sequence[Any]) -> list[Hashable]:
    """What a finding rests on: the contents of some arrays, and where others are zero."""
    values, zeros = finding.consulted.values, finding.consulted.zeros
    masks = (np.packbits(np.asarray(known[place]) != 0) for place in sorted(zeros - values))
    return [*(contents(known[place]) for place in sorted(values)), *map(contents, masks)]


@dataclass(frozen=True, eq=False)
class _FlatFunctions:
    """The caller's functions, as functions of all of the arrays and a flat vector."""

    inputs: Inputs
    loss: str | None

    def _call(self, name: str, arrays: list[Array], x: Array) -> Any:
        inputs, given = self.inputs, iter(arrays)
        x0, args = ([next(given) for _ in own] for own in (inputs.x0, inputs.args))
        names = ["fun", *inputs.constraints]
        captured = {own: [next(given) for _ in inputs.functions[own].captured] for own in names}
        function = inputs.functions[name]._replace(captured=captured[name])
        return function(Layout(x0).unflatten(x), *args)

    def output(self, arrays: list[Array], x: Array) -> Array:
        scale = None if self.inputs.f_scale is None else arrays[-1]
        return flat_objective(self._call("fun", arrays, x)[0], self.loss, scale, x.dtype)

    def value(self, arrays: list[Array], x: Array) -> Array:
        output = self.output(arrays, x)
        return output if self.loss is None else half_squares(output)

    def constraints(self, arrays: list[Array], x: Array) -> Array:
        return ravel([self._call(name, arrays, x) for name in self.inputs.constraints], x.dtype)

    def lagrangian(self, arrays: list[Array], multipliers: Array, x: Array) -> Array:
        return lagrangian(self.value(arrays, x), multipliers, self.constraints(arrays, x))


def _detect(
    flat: _FlatFunctions,
    known: Sequence[Any],
    squares: bool,
    insist: bool,
    machine: constrained.Machine,
) -> Finding:
    """Look for the structure. `known` has the value of each array, or `None` if it is unknown."""
    inputs, arrays = flat.inputs, _arrays(flat.inputs)
    (x,) = jax.make_jaxpr(Layout(inputs.x0).flatten)(inputs.x0).out_avals
    if not inputs.constraints:
        closed = jax.make_jaxpr(flat.output if squares else flat.value)(arrays, x)
        return find(closed, known, squares, insist)
    constraints = jax.make_jaxpr(flat.constraints)(arrays, x)
    closed = jax.make_jaxpr(flat.lagrangian)(arrays, *constraints.out_avals, x)
    return constrained.find(closed, constraints, known, insist, machine)
