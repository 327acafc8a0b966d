"""Working through a job in chunks of one shape, so that it compiles once."""

import contextlib
import functools
import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from jaxtr._multistart.checkpoint import Checkpoint
from jaxtr._multistart.devices import Hosts, released, to_devices, to_host
from jaxtr._multistart.fingerprint import digest, fingerprint
from jaxtr._multistart.job import Job
from jaxtr._wrappers.history import check_memory
from jaxtr._wrappers.staging import Split

# By default a device takes, at a time, the members whose inputs have this many entries.
CHUNK_ENTRIES = {"cpu": 2**17, "accelerator": 2**23}
# A run that is saved or shown is cut into this many chunks, where each still keeps a device busy.
WATCHED_CHUNKS = 50
BUSY_MEMBERS = {"cpu": 4, "accelerator": 4096}


def default_chunk_size(job: Job, mesh: Mesh | None, watched: bool) -> int:
    """Equal chunks, small enough to bound memory and the work that a kill can lose."""
    device = jax.local_devices()[0] if mesh is None else mesh.devices.flat[0]
    kind = "cpu" if device.platform == "cpu" else "accelerator"
    entries = sum(math.prod(leaf.shape[1:]) for leaf in job.members.values())
    devices = _device_count(mesh)
    most = devices * max(CHUNK_ENTRIES[kind] // max(entries, 1), BUSY_MEMBERS["cpu"])
    if watched:
        most = min(most, max(math.ceil(job.size / WATCHED_CHUNKS), devices * BUSY_MEMBERS[kind]))
    return math.ceil(job.size / math.ceil(job.size / most))


def solve_traced(job: Job, mesh: Mesh | None, chunk_size: int) -> Split:
    """Solve inside `jit`, `grad` or the like, where the loop over chunks must be JAX's."""

    def solve(members: Any, size: int) -> Split:
        spare = -size % _device_count(mesh)
        if spare:
            members = jax.tree.map(lambda leaf: leaf[_padded(0, size, size + spare)], members)
        if mesh is None or AxisType.Explicit not in mesh.axis_types:
            results = job.solve(members, mesh)
        else:
            results = job.solve(_reshard(members, mesh, mesh.explicit_axes), mesh)
            # Along an explicit axis, a sharded result could be neither cut nor indexed.
            results = _reshard(results, mesh, None)
        return jax.tree.map(lambda leaf: leaf[:size], results) if spare else results

    if chunk_size >= job.size:
        return solve(job.members, job.size)
    count = math.ceil(job.size / chunk_size)
    rows = _padded(0, job.size, count * chunk_size).reshape(count, chunk_size)
    chunks = jax.tree.map(lambda leaf: jnp.asarray(leaf)[rows], job.members)
    results = jax.lax.map(lambda members: solve(members, chunk_size), chunks)
    return jax.tree.map(
        lambda leaf: leaf.reshape(count * chunk_size, *leaf.shape[2:])[: job.size], results
    )


def solve_on_host(
    job: Job, mesh: Mesh | None, chunk_size: int, folder: Path | None, progress: bool
) -> Split:
    """Solve chunk after chunk, and collect the results on the host."""
    hosts = Hosts(mesh)
    job = replace(job, call=released(job.call), members=to_host(job.members))
    if hosts.many:
        ours = np.frombuffer(digest((fingerprint(job), chunk_size)).encode(), np.uint8)
        if np.any(hosts.compare(ours) != ours):
            raise ValueError("Every process must give multistart the same inputs and options.")
    checkpoint = None
    if folder is not None:
        checkpoint = Checkpoint(folder, fingerprint(job), chunk_size)
        hosts.together(checkpoint.create if hosts.leading else lambda: None)
        checkpoint = hosts.together(checkpoint.resumed)
        chunk_size = checkpoint.chunk_size
    chunks = _Chunks(job, hosts, chunk_size, checkpoint)
    shapes, structure = jax.tree.flatten(chunks.template)
    arrays = [np.empty((job.size, *leaf.shape[1:]), leaf.dtype) for leaf in shapes]
    with _bar(job.size) if progress and hosts.leading else contextlib.nullcontext() as bar:
        for index, start in enumerate(range(0, job.size, chunk_size)):
            stop = min(start + chunk_size, job.size)
            for whole, part in zip(arrays, chunks.get(index, start, stop), strict=True):
                whole[start:stop] = part
            if bar is not None:
                bar.update(stop - start)
    return to_devices(structure.unflatten(arrays), None)


@dataclass(frozen=True, eq=False)
class _Chunks:
    """The results of a job, chunk by chunk: from the checkpoint, or else from the devices."""

    job: Job
    hosts: Hosts
    size: int
    checkpoint: Checkpoint | None

    @functools.cached_property
    def template(self) -> Split:
        """Results of no members, in the form that `to_host` gives."""
        members = self._members(0, self.size)
        shapes = jax.eval_shape(lambda members: self.job.solve(members, self.hosts.mesh), members)
        history = jax.tree.leaves(shapes.merge().history)
        check_memory([leaf.update(shape=(self.job.size, *leaf.shape[1:])) for leaf in history])
        return jax.tree.map(lambda leaf: to_host(_no_rows(leaf)), shapes)

    def get(self, index: int, start: int, stop: int) -> list[np.ndarray]:
        """The arrays of the members from `start` to `stop`."""
        hosts, checkpoint = self.hosts, self.checkpoint
        if checkpoint is not None:
            saved = checkpoint.load(index, stop - start, jax.tree.leaves(self.template))
            if hosts.compare(saved is not None).all():
                assert saved is not None
                return saved
        results = to_host(self.job.solve(self._members(start, stop), hosts.mesh))
        arrays = [leaf[: stop - start] for leaf in jax.tree.leaves(results)]
        if checkpoint is not None:
            hosts.together(lambda: checkpoint.save(index, arrays) if hosts.leading else None)
        return arrays

    def _members(self, start: int, stop: int) -> Any:
        rows = _padded(start, stop, self.size + -self.size % _device_count(self.hosts.mesh))
        return to_devices(jax.tree.map(lambda leaf: leaf[rows], self.job.members), self.hosts.mesh)


def _no_rows(leaf: jax.ShapeDtypeStruct) -> Any:
    is_key = jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)
    return (jnp if is_key else np).zeros((0, *leaf.shape[1:]), leaf.dtype)


def _padded(start: int, stop: int, length: int) -> np.ndarray:
    """The indices from `start` to `stop`, repeated to fill `length`."""
    return start + np.arange(length) % (stop - start)


def _device_count(mesh: Mesh | None) -> int:
    return 1 if mesh is None else mesh.size


def _reshard(tree: Any, mesh: Mesh, axes: tuple | None) -> Any:
    return jax.sharding.reshard(tree, NamedSharding(mesh, PartitionSpec(axes)))


def _bar(total: int) -> Any:
    from tqdm.auto import tqdm  # Importing it probes the notebook, and may warn.

    return tqdm(total=total, desc="multistart", unit=" solves")
