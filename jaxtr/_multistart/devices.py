"""Moving arrays between the hosts, where the whole batch lives, and the devices of a mesh."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeVar

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from jaxtr._inputs.leaves import is_random_key, split
from jaxtr._xla.device import platform_in_use

T = TypeVar("T")


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class HostKey:
    """Random keys as plain integers, since NumPy has no dtype for them."""

    data: Any
    implementation: Any = field(metadata={"static": True})


def check_mesh(mesh: Any) -> None:
    """Raise unless `multistart` can run on this mesh."""
    if not isinstance(mesh, Mesh):
        raise TypeError(
            f"mesh must be a jax.sharding.Mesh, not {type(mesh).__name__}. For every device, give "
            'jax.make_mesh((jax.device_count(),), ("batch",)).'
        )
    processes = {device.process_index for device in mesh.devices.flat}
    if processes != {jax.process_index()} and len(processes) != jax.process_count():
        raise ValueError("mesh must hold devices of this process alone, or of every process.")


def working_mesh(mesh: Mesh | None) -> Mesh | None:
    """The mesh to run on: the given one, the current one, or all local devices if they are many."""
    if mesh is None and not jax.sharding.get_mesh().empty:
        mesh = jax.sharding.get_mesh()
    if mesh is not None:
        return flat_mesh(mesh.devices)
    devices = jax.local_devices(backend=platform_in_use())
    return flat_mesh(devices) if len(devices) > 1 else None


def flat_mesh(devices: Any) -> Mesh:
    """A mesh of one automatic axis."""
    return Mesh(np.ravel(devices), ("members",), axis_types=(AxisType.Auto,))


def to_host(tree: Any) -> Any:
    """A pytree of arrays in NumPy, whole on every process. On a CPU this seldom copies."""

    def fetch(leaf: Any) -> Any:
        if not isinstance(leaf, jax.Array):
            return leaf
        if is_random_key(leaf.dtype):
            return HostKey(fetch(jax.random.key_data(leaf)), jax.random.key_impl(leaf))
        local = leaf.is_fully_addressable
        return leaf if local else multihost_utils.process_allgather(leaf, tiled=True)

    return jax.device_get(jax.tree.map(fetch, tree))


def to_devices(tree: Any, mesh: Mesh | None) -> Any:
    """The inverse of `to_host`, with axis 0 split over the mesh if there is one."""
    parts = split(tree)
    if mesh is None:
        return with_keys(parts.filled(jax.device_put(parts.arrays)))
    sharding = NamedSharding(mesh, PartitionSpec(mesh.axis_names))
    arrays = (jax.make_array_from_callback(a.shape, sharding, a.__getitem__) for a in parts.arrays)
    return with_keys(parts.filled(arrays))


def with_keys(tree: Any) -> Any:
    """The pytree, with each `HostKey` turned back into JAX's random keys."""

    def is_key(node: Any) -> bool:
        return isinstance(node, HostKey)

    def wrap(node: Any) -> Any:
        return (
            jax.random.wrap_key_data(node.data, impl=node.implementation) if is_key(node) else node
        )

    return jax.tree.map(wrap, tree, is_leaf=is_key)


def uncommitted(tree: T) -> T:
    """The pytree, with its arrays committed to no device, so that they can join any mesh."""

    def uncommit(leaf: Any) -> Any:
        committed = isinstance(leaf, jax.Array) and leaf.committed
        return to_devices(to_host(leaf), None) if committed else leaf

    return jax.tree.map(uncommit, split(tree)).merge()


@dataclass(frozen=True)
class Hosts:
    """The processes that share a mesh. All of them must make the same calls in the same order."""

    mesh: Mesh | None

    @property
    def is_multi_process(self) -> bool:
        """Whether the mesh spans more than one process."""
        return self.mesh is not None and self.mesh.is_multi_process

    @property
    def is_leader(self) -> bool:
        """Whether this process is the one that writes files and shows progress."""
        return not self.is_multi_process or jax.process_index() == 0

    def allgather(self, value: Any) -> np.ndarray:
        """Every process's `value`, stacked along a new first axis."""
        value = np.asarray(value)
        return multihost_utils.process_allgather(value) if self.is_multi_process else value[None]

    def on_each(self, action: Callable[[], T]) -> T:
        """Run an action on each process. If it fails on any, all raise, so that none waits."""
        try:
            answer = action()
        except (OSError, ValueError):
            self.allgather(True)
            raise
        if (failed := np.flatnonzero(self.allgather(False))).size:
            raise OSError(f"checkpoint failed on process {failed[0]}, whose error says why.")
        return answer

    def on_leader(self, action: Callable[[], Any]) -> None:
        """Run an action on the leading process alone. If it fails there, every process raises."""
        self.on_each(action if self.is_leader else lambda: None)
