"""Working through a job in chunks of one shape, so that it compiles once."""

import contextlib
import functools
import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxtr._api.result import Result
from jaxtr._calls.digests import digest
from jaxtr._inputs.leaves import is_random_key, split
from jaxtr._inputs.meshes import indexable, mesh_of
from jaxtr._multistart import cores
from jaxtr._multistart.checkpoints.checkpoint import Checkpoint, claim
from jaxtr._multistart.checkpoints.fingerprint import fingerprint
from jaxtr._multistart.devices import Hosts, flat_mesh, to_devices, to_host
from jaxtr._multistart.job import Job, Members
from jaxtr._records.backend import Backend
from jaxtr._watching.history import check_memory
from jaxtr._xla.device import platform_in_use

# To bound memory, a device's share of a default chunk has at most this many array entries.
CHUNK_ENTRIES = {"cpu": 2**21, "accelerator": 2**23}
# The entries that a member's result adds to those of its inputs.
RESULT_SCALARS = 8
# A run with a checkpoint or a progress bar is cut into this many chunks, provided that each still
# has `BUSY_MEMBERS` for every device.
WATCHED_CHUNKS = 50
BUSY_MEMBERS = {"cpu": 4, "accelerator": 4096}


def default_chunk_size(job: Job, mesh: Mesh | None, watched: bool) -> int:
    """A size that gives equal chunks, and bounds both memory and the work that a kill can lose."""
    platform = platform_in_use() if mesh is None else mesh.devices.flat[0].platform
    kind = "cpu" if platform == "cpu" else "accelerator"
    arrays = jax.tree.leaves(job.members)
    entries = RESULT_SCALARS + sum(math.prod(leaf.shape[1:]) for leaf in arrays)
    devices = _device_count(mesh)
    most = devices * max(CHUNK_ENTRIES[kind] // entries, BUSY_MEMBERS["cpu"])
    if watched:
        most = min(most, max(math.ceil(job.size / WATCHED_CHUNKS), devices * BUSY_MEMBERS[kind]))
    return math.ceil(job.size / math.ceil(job.size / most))


def solve_traced(job: Job, work: Callable, mesh: Mesh | None, chunk_size: int) -> Any:
    """Call `work(job, members, mesh)` on each chunk in a JAX loop, as under `jit` or `grad`."""
    mesh = mesh if job.size else None
    shared = split(job.reading.inputs).arrays
    # Functions that were traced on the caller's mesh cannot run in a `shard_map` of the job's own,
    # so `vmap` follows the members' sharding instead.
    follows = mesh_of(shared) is not None or not jax.sharding.get_abstract_mesh().empty
    in_use = follows or mesh_of(jax.tree.leaves(job.members)) is not None
    if mesh is not None and not in_use:
        # Explicit axes would oblige the caller to set the mesh, though nothing else is on it.
        mesh = flat_mesh(mesh.devices)

    def solve(members: Any, size: int) -> Any:
        if mesh is None:
            return work(job, members, None)
        if padding := -size % mesh.size:
            members = _take(members, _repeated(0, size, size + padding))
        results = indexable(work(job, _split_over(members, mesh), None if follows else mesh))
        return jax.tree.map(lambda leaf: leaf[:size], results) if padding else results

    if chunk_size >= job.size:
        return solve(job.members, job.size)
    count = math.ceil(job.size / chunk_size)
    rows = _repeated(0, job.size, count * chunk_size).reshape(count, chunk_size)
    results = jax.lax.map(lambda members: solve(members, chunk_size), _take(job.members, rows))
    return jax.tree.map(
        lambda leaf: leaf.reshape(count * chunk_size, *leaf.shape[2:])[: job.size], results
    )


@dataclass(frozen=True, eq=False)
class Chunks:
    """The results of a job, chunk by chunk: from the checkpoint, or else from the devices."""

    job: Job
    hosts: Hosts
    size: int
    checkpoint: Checkpoint | None = None

    @classmethod
    def of(cls, job: Job, mesh: Mesh | None, size: int, folder: Path | None) -> "Chunks":
        """Cut up a job that has been `uncommitted`, and open its checkpoint if there is a folder.

        Raise if the processes were given different jobs, or if the history would not fit in memory.
        """
        hosts, size = Hosts(mesh), min(size, job.size)
        if hosts.is_multi_process:
            ours = np.frombuffer(digest((fingerprint(job), size)).encode(), np.uint8)
            if np.any(hosts.allgather(ours) != ours):
                raise ValueError(
                    "Every process must make the call with the same inputs and options."
                )
        chunks = cls(job, hosts, size)
        if job.reading.options.history:
            history = jax.tree.leaves(chunks.shapes.history)
            check_memory([leaf.update(shape=(job.size, *leaf.shape[1:])) for leaf in history])
        return chunks if folder is None else chunks.with_checkpoint(folder)

    def collected(self, progress: bool) -> Result:
        """The results of the whole job, gathered on the host one chunk at a time."""
        members, results = self.job.size, None
        with progress_bar(
            progress and self.hosts.is_leader, members, "multistart", "solves"
        ) as bar:
            for start in range(0, members, self.size):
                stop = min(start + self.size, members)
                chunk = self.get(start, stop)
                results = results or _allocate(chunk, members)
                for whole, part in zip(*map(jax.tree.leaves, (results, chunk)), strict=True):
                    whole[start:stop] = part
                if bar is not None:
                    bar.update(stop - start)
        return to_devices(results, None)

    @functools.cached_property
    def shapes(self) -> Result:
        """The shapes of a chunk's results."""
        solve = functools.partial(self.job.solve, mesh=self.hosts.mesh)
        return jax.eval_shape(solve, self._members(0, self.size))

    def with_checkpoint(self, folder: Path) -> "Chunks":
        """These chunks, saved in `folder` and of its chunk size. Raise if it is another job's."""
        job, hosts, like = self.job, self.hosts, _allocate(self.shapes, 0)
        hosts.on_leader(lambda: claim(folder, job, like, self.size))
        checkpoint = hosts.on_each(lambda: Checkpoint.resume(folder, job, like))
        if hosts.is_leader:
            checkpoint.folder.remove_partial_files()
        return replace(self, size=checkpoint.folder.chunk_size, checkpoint=checkpoint)

    def get(self, start: int, stop: int) -> Result:
        """The results of the members from `start` to `stop`, on the host."""
        hosts, checkpoint, index = self.hosts, self.checkpoint, start // self.size
        if checkpoint is not None:
            saved = checkpoint.load(index)
            if hosts.allgather(saved is not None).all() and saved is not None:
                return saved
        results = jax.tree.map(lambda leaf: leaf[: stop - start], self._solve(start, stop))
        if checkpoint is not None:
            hosts.on_leader(lambda: checkpoint.save(index, results))
        return results

    def _solve(self, start: int, stop: int) -> Result:
        waits = []

        def fetch(running: Any) -> Any:
            # A program has been compiled by now, so the wait is that of its run.
            began = time.perf_counter()
            arrays = to_host(running)
            waits.append(time.perf_counter() - began)
            return arrays

        results = fetch(self.job.solve(self._members(start, stop), self.hosts.mesh, fetch))
        if self.hosts.mesh is None and np.all(results._backend == Backend.XLA):
            cores.mention_idle(sum(waits) * self.job.size / self.size)
        return results

    def _members(self, start: int, stop: int) -> Any:
        return padded(self.job.members, start, stop, self.size, self.hosts.mesh)


def padded(members: Members, start: int, stop: int, size: int, mesh: Mesh | None) -> Members:
    """The members from `start` to `stop`, on the devices.

    They are repeated to fill `size` places, rounded up to a multiple of the number of devices.
    """
    length = size + -size % _device_count(mesh)
    rows = slice(start, stop) if stop - start == length else _repeated(start, stop, length)
    return to_devices(jax.tree.map(lambda leaf: leaf[rows], members), mesh)


def _allocate(like: Any, members: int) -> Any:
    """NumPy arrays to be filled, shaped like those of `like` but with `members` rows."""

    def allocate(leaf: Any) -> Any:
        shape = (members, *leaf.shape[1:])
        if is_random_key(leaf.dtype):
            return to_host(jnp.zeros(shape, leaf.dtype))
        return np.empty(shape, leaf.dtype)

    return jax.tree.map(allocate, like)


def _repeated(start: int, stop: int, length: int) -> np.ndarray:
    """The indices from `start` to `stop`, repeated to fill `length`."""
    return start + np.arange(length) % (stop - start)


def _device_count(mesh: Mesh | None) -> int:
    return 1 if mesh is None else mesh.size


def _split_over(members: Members, mesh: Mesh) -> Members:
    """The members, with the batch sharded along the mesh's explicit axes, or else along all."""
    sharding = NamedSharding(mesh, PartitionSpec(mesh.explicit_axes or mesh.axis_names))
    if mesh.explicit_axes:
        return jax.sharding.reshard(members, sharding)
    return jax.lax.with_sharding_constraint(members, sharding)


def _take(members: Members, rows: np.ndarray) -> Members:
    return jax.tree.map(lambda leaf: jnp.asarray(leaf)[rows], indexable(members))


def progress_bar(wanted: bool, total: int, name: str, unit: str) -> Any:
    """A context that gives a progress bar, or `None` if none is wanted."""
    if not wanted:
        return contextlib.nullcontext()
    from tqdm.auto import tqdm  # Importing it probes the notebook, and may warn.

    return tqdm(total=total, desc=name, unit=f" {unit}")
