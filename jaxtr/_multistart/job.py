"""A batch of solves, as one call and the arrays that differ between its members."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, PartitionSpec

from jaxtr._api.options import check
from jaxtr._api.solve import run, solve
from jaxtr._reading.layout import numbers_as_arrays
from jaxtr._reading.options import Options
from jaxtr._reading.program import Call
from jaxtr._reading.staging import Split, Static, is_array, split, staged
from jaxtr._watching.observer import with_host

Members = dict[int, Any]
"""Arrays with the batch on axis 0, by their place among the leaves of `(x0, args)`."""


@dataclass(frozen=True, eq=False)
class Job:
    """What `multistart` was asked to solve."""

    call: Call
    """One member's call, with zeros in the places of `members`."""
    options: Options
    members: Members

    @classmethod
    def of(
        cls, fun: Callable, starts: Any, args: Any, start_axis: Any, in_axes: Any, options: dict
    ) -> "Job":
        """Find the batched arrays, and raise on any misuse."""
        if isinstance(starts, list | tuple) and all(map(np.isscalar, jax.tree.leaves(starts))):
            starts = np.asarray(starts) * 1.0
        if type(args) not in (tuple, list):
            args, in_axes = (args,), in_axes if type(in_axes) is tuple else (in_axes,)
        args, in_axes = tuple(args), tuple(in_axes) if type(in_axes) is list else in_axes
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
            leaves[place] = jnp.zeros(leaf.shape[1:], jnp.result_type(leaf))
        return cls(*check(fun, *jax.tree.unflatten(structure, leaves), **options), members)

    @property
    def size(self) -> int:
        """How many members there are."""
        return len(next(iter(self.members.values())))

    def solve(self, members: Members, mesh: Mesh | None) -> Split:
        """The results of some members, whose number the mesh's size divides."""
        return with_host(
            lambda options: staged(_solve, self.call, Static(options), members, mesh), self.options
        )


def _solve(call: Call, options: Static, members: Members, mesh: Mesh | None) -> Split:
    def solve_one(shared: Split, member: Members) -> Split:
        call = shared.merge()
        leaves, structure = jax.tree.flatten((call.x0, call.args))
        x0, args = jax.tree.unflatten(structure, [member.get(*pair) for pair in enumerate(leaves)])
        return split(run(solve, call._replace(x0=x0, args=args), options.value))

    solve_all = jax.vmap(solve_one, (None, 0))
    if mesh is not None:
        # Unchecked, so that an objective need not be written with `shard_map` in mind.
        whole, parts = PartitionSpec(), PartitionSpec(mesh.axis_names)
        solve_all = jax.shard_map(
            solve_all, mesh=mesh, in_specs=(whole, parts), out_specs=parts, check_vma=False
        )
    return solve_all(split(call), members)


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
