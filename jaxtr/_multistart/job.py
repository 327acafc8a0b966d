"""A batch of solves, as one call and the arrays that differ between its members."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, PartitionSpec

from jaxtr._api.options import check, for_root
from jaxtr._api.result import Result
from jaxtr._api.solve import solve, staged
from jaxtr._calls.call import Inputs, Reading
from jaxtr._calls.options import Options
from jaxtr._calls.reading import read
from jaxtr._calls.sparsity import with_structure
from jaxtr._driver.state import Outcome
from jaxtr._inputs import tables
from jaxtr._inputs.arrays import admitted, unmasked
from jaxtr._inputs.layout import Layout
from jaxtr._inputs.leaves import Split, is_array, split
from jaxtr._inputs.starts import numbers_as_arrays
from jaxtr._multistart.devices import to_host, uncommitted
from jaxtr._xla.control import vary, varying_axes
from jaxtr._xla.settings import is_transformed

Members = dict[int, Any]
"""Arrays with the batch on axis 0, by their place among the arrays of `(x0, args)`."""


@dataclass(frozen=True, eq=False)
class Job:
    """What `multistart` was asked to solve."""

    reading: Reading
    """One member's call, with zeros in the places of `members`."""
    members: Members

    @classmethod
    def of(
        cls,
        fun: Callable,
        starts: Any,
        args: Any,
        start_axis: Any,
        in_axes: Any,
        options: dict,
        further: Any = (),
    ) -> "Job":
        """Find the batched arrays, and raise on any misuse.

        `further` holds any other arrays on which the results depend. Inside `shard_map`, the
        members differ between devices wherever those do.
        """
        if isinstance(starts, list | tuple) and all(map(np.isscalar, jax.tree.leaves(starts))):
            starts = np.asarray(starts) * 1.0
        if type(args) not in (tuple, list):
            args, in_axes = (args,), in_axes if type(in_axes) is tuple else (in_axes,)
        args, in_axes = tuple(args), tuple(in_axes) if type(in_axes) is list else in_axes
        starts = jax.tree.map(partial(tables.as_batch, axis=start_axis, variables=True), starts)
        starts = jax.tree.map(unmasked, starts)
        args = admitted("args", _with_batched_tables_as_arrays(args, in_axes))
        leaves, structure = jax.tree.flatten(numbers_as_arrays((starts, args), (float, complex)))
        axes = [("starts", start_axis)] * len(jax.tree.leaves(starts))
        axes += [("args", axis) for axis in _axis_of_each_leaf(in_axes, args)]
        members = {
            place: _batch_first(name, leaf, axis)
            for place, (leaf, (name, axis)) in enumerate(zip(leaves, axes, strict=True))
            if axis is not None and is_array(leaf)
        }
        _check_sizes({(axes[place][0], len(leaf)) for place, leaf in members.items()})
        for place, leaf in members.items():
            blank = jnp.zeros(leaf.shape[1:], jnp.result_type(leaf))
            leaves[place] = vary(blank, varying_axes((leaf, further)))
        call, checked = check(fun, *jax.tree.unflatten(structure, leaves), **options)
        # An array's type names its mesh, and the chunks do not run on the caller's.
        call = call if is_transformed() else uncommitted(call)
        leaves = jax.tree.leaves((call.x0, call.args))
        arrays = [place for place, leaf in enumerate(leaves) if is_array(leaf)]
        # `check` makes floats of the integers in a list of scalars, so their batches must follow.
        members = {
            index: _promoted(members[place], leaves[place].dtype)
            for index, place in enumerate(arrays)
            if place in members
        }
        return cls(with_structure(read(call, checked), varying=list(members)), members)

    @property
    def size(self) -> int:
        """How many members there are."""
        return len(jax.tree.leaves(self.members)[0])

    @property
    def dtype(self) -> np.dtype:
        """What the solver computes in."""
        return Layout(self.reading.inputs.x0).dtype

    @property
    def further_inputs(self) -> dict[str, Any]:
        """The arrays beside the call's on which results depend, for a checkpoint's fingerprint."""
        return {}

    def uncommitted(self) -> Self:
        """This job, with its members on the host and its other arrays committed to no device."""
        reading = replace(self.reading, inputs=uncommitted(self.reading.inputs))
        return replace(self, reading=reading, members=to_host(self.members))

    def solve(self, members: Members, mesh: Mesh | None, fetch: Callable = to_host) -> Result:
        """Solve some members, whose number must be a multiple of the mesh's size.

        The results hold flat lists of arrays where `as_results` puts the caller's pytrees.
        """
        return staged(_solve, self.reading, self.reading.inputs, members, mesh, fetch=fetch)


def solve_options(
    options: dict[str, Any], least_squares: bool, root: bool = False
) -> dict[str, Any]:
    """The options for `check`, in which having a `loss` is what marks least squares."""
    if root:
        return for_root(**options)
    if least_squares:
        return {"loss": "linear"} | options
    if "loss" in options or "f_scale" in options:
        raise TypeError("loss and f_scale are for residuals. Give least_squares=True with them.")
    return options


def with_member(inputs: Inputs, member: Members) -> Inputs:
    """The inputs of one member's solve."""
    arrays = [
        vary(member.get(place, blank), varying_axes(blank))
        for place, blank in enumerate([*inputs.x0, *inputs.args])
    ]
    return inputs._replace(x0=arrays[: len(inputs.x0)], args=arrays[len(inputs.x0) :])


def _solve(
    options: Options,
    inputs: Inputs,
    members: Members,
    mesh: Mesh | None,
    stage: int | None,
    handed: Outcome | None,
) -> tuple[Result, Outcome | None]:
    def one(inputs: Inputs, member: Members, handed: Outcome | None) -> Any:
        return solve(options, with_member(inputs, member), stage, handed)

    return for_each_member(one, mesh, inputs, members, handed)


def for_each_member(function: Callable, mesh: Mesh | None, shared: Any, *batches: Any) -> Any:
    """`function(shared, *own)` under `vmap`, with the batch split over the mesh."""

    def for_all(shared: Split, batches: tuple) -> Any:
        return jax.vmap(lambda own: function(shared.merge(), *own))(batches)

    if mesh is None:
        return for_all(split(shared), batches)
    # Unchecked, so that an objective need not be written with `shard_map` in mind.
    specs = PartitionSpec(), PartitionSpec(mesh.axis_names)
    on_mesh = jax.shard_map(for_all, mesh=mesh, in_specs=specs, out_specs=specs[1], check_vma=False)
    return on_mesh(split(shared), batches)


def _promoted(batch: Any, dtype: Any) -> Any:
    """A batch of integers cast to `dtype`, if that is a float. Any other batch is unchanged."""
    became_float = jnp.issubdtype(batch.dtype, jnp.integer) and jnp.issubdtype(dtype, jnp.floating)
    return batch.astype(dtype) if became_float else batch


def _with_batched_tables_as_arrays(args: tuple, in_axes: Any) -> tuple:
    leaves, structure = jax.tree.flatten(args)
    pairs = zip(leaves, _axis_of_each_leaf(in_axes, args), strict=True)
    return jax.tree.unflatten(
        structure, [leaf if axis is None else tables.as_batch(leaf, axis) for leaf, axis in pairs]
    )


def _axis_of_each_leaf(in_axes: Any, args: tuple) -> list[int | None]:
    prefix: Any
    axes, prefix = jax.tree.flatten(in_axes, is_leaf=lambda axis: axis is None)
    try:
        subtrees = prefix.flatten_up_to(args)
    except ValueError:
        raise ValueError(
            f"in_axes must be None, an integer, or a tuple with one entry for each of the "
            f"{len(args)} args, as in jax.vmap. It is {in_axes!r}. The starts have no entry."
        ) from None
    return [axis for axis, tree in zip(axes, subtrees, strict=True) for _ in jax.tree.leaves(tree)]


def _batch_first(name: str, leaf: Array, axis: Any) -> Array:
    option = "start_axis" if name == "starts" else "in_axes"
    if type(axis) is not int:
        raise TypeError(f"{option} must hold integers or None, not {axis!r}.")
    if not -leaf.ndim <= axis < leaf.ndim:
        raise ValueError(
            f"An array in {name} has shape {leaf.shape}, so it has no batch axis {axis}. Stack the "
            f"members along one axis, or give None in {option} for what they share."
        )
    axis %= leaf.ndim
    return leaf.transpose(axis, *range(axis), *range(axis + 1, leaf.ndim)) if axis else leaf


def _check_sizes(sizes: set[tuple[str, int]]) -> None:
    if not sizes:
        raise ValueError(
            "Neither starts nor args has a batch axis. Stack the starts along axis 0, or mark the "
            "batched args in in_axes."
        )
    if len({size for _, size in sizes}) > 1:
        found = " and ".join(f"{size} in {name}" for name, size in sorted(sizes))
        raise ValueError(
            f"Every batched array must have the same number of members, but there are {found}. "
            "Give None in in_axes, or as start_axis, for what the members share."
        )
