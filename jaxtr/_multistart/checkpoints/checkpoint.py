"""A job's checkpoint: creating it, checking that it is the job's, and saving results in it."""

import functools
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxtr._api.result import Result
from jaxtr._calls.digests import digest
from jaxtr._multistart.checkpoints import evidence, fields, fingerprint, version1
from jaxtr._multistart.checkpoints.folder import Folder
from jaxtr._multistart.job import Job


def claim(path: Path, job: Job, like: Result, chunk_size: int) -> None:
    """Write the job's manifest, unless the folder has one.

    `like` is the job's result for no members, on the host. It gives the shapes and dtypes.
    """
    if Folder.is_claimed(path):
        return
    ours = fingerprint.fingerprint(job)
    entries = {
        "written_by": fingerprint.versions(),
        "chunk_size": chunk_size,
        "run": digest(ours),
        "job": ours | {"probes": evidence.probes(job)},
        "arrays": _dtypes_and_shapes(like),
        "fields": fields.describe(like, job.reading.trees),
    }
    Folder.claim(path, entries)


@dataclass(frozen=True, eq=False)
class Checkpoint:
    """The folder of one job. It keeps the version and the chunk size that it began with."""

    folder: Folder
    like: Result
    """The job's result for no members, which gives the shapes and dtypes."""

    @classmethod
    def resume(cls, path: Path, job: Job, like: Result) -> "Checkpoint":
        """Open a folder, and raise if it is another job's."""
        checkpoint = cls(Folder.open(path), like)
        if (difference := checkpoint._difference(job)) is not None:
            raise ValueError(
                f"checkpoint {path} belongs to a run with other {difference}. Its finished "
                "members are untouched, and jaxtr.load opens them. Repeat that run's call to "
                "resume it, or give another folder for this one."
            )
        return checkpoint

    def load(self, index: int) -> Result | None:
        """The results of a chunk, or `None` if it is missing or damaged."""
        if (stored := self.folder.read(index)) is None:
            return None
        members = len(stored[self._keys["fun"]])

        def array(name: str, like: np.ndarray) -> np.ndarray:
            shape = (members, *like.shape[1:])
            if self._keys.get(name) in stored:
                # NumPy saves the dtypes that JAX adds, such as bfloat16, as raw bytes.
                return stored[self._keys[name]].view(like.dtype).reshape(shape)
            # The release that wrote the chunk did not have this field.
            return fields.unknown(shape, like.dtype)

        arrays = [array(*pair) for pair in fields.named(self.like).items()]
        return jax.tree.unflatten(jax.tree.structure(self.like), arrays)

    def save(self, index: int, results: Result) -> None:
        """Add a finished chunk."""
        arrays = fields.named(results)
        self.folder.write(index, {key: arrays[name] for name, key in self._keys.items()})

    def load_walkers(self, like: Any) -> Any:
        """A search's walkers, or `None` if they are missing or damaged."""
        if (stored := self.folder.read_walkers()) is None:
            return None
        arrays = [stored[name] for name in fields.named({"walkers": like})]
        return jax.tree.unflatten(jax.tree.structure(like), arrays)

    def save_walkers(self, walkers: Any, snapshot: dict[str, Any]) -> None:
        """Save a search's walkers, and the fields that `load` gives until they are polished."""
        self.folder.write_walkers(fields.named(snapshot | {"walkers": walkers}))

    @functools.cached_property
    def _keys(self) -> dict[str, str]:
        """For each array that the folder's version stores, its key in a chunk."""
        names = fields.named(self.like)
        return version1.keys(names) if self.folder.version == 1 else {name: name for name in names}

    def _difference(self, job: Job) -> str | None:
        """What differs between this job and the folder's, in words, or `None` if nothing does."""
        manifest = self.folder.manifest
        if self.folder.version == 1:
            found = version1.difference(job, manifest["fingerprint"])
            return found or (
                None if self._chunk_matches() and self._answers_hold(job) else "functions"
            )
        ours, theirs = fingerprint.fingerprint(job), manifest["job"]
        exactly = fingerprint.rounds_alike(manifest["written_by"])
        if found := fingerprint.difference(job, ours, theirs, exactly) or self._array_difference():
            return found
        same = fingerprint.is_proof(job, ours, theirs) or (
            evidence.probes_agree(job, theirs["probes"]) and self._answers_hold(job)
        )
        return None if same else "functions"

    def _array_difference(self) -> str | None:
        """How the manifest's arrays differ from this job's, or `None`. A release may add arrays."""
        ours, theirs = _dtypes_and_shapes(self.like), self.folder.manifest["arrays"]
        for name in sorted(ours.keys() | theirs.keys()):
            if ours.get(name) == theirs.get(name):
                continue
            if name.startswith(("aux.", "multipliers.eq", "multipliers.ineq")):
                return "functions"
            if name in ours and name in theirs:
                return f"options, which gave {name} another shape or dtype"
        return None

    def _chunk_matches(self) -> bool:
        """Whether a chunk has just this job's arrays, which version 1's manifest does not list."""
        like = fields.named(self.like)
        ours = {
            key: (like[name].shape[1:], like[name].itemsize) for name, key in self._keys.items()
        }
        _, chunk = next(self.folder.finished(), (0, None))
        return chunk is None or ours == {k: (a.shape[1:], a.itemsize) for k, a in chunk.items()}

    def _answers_hold(self, job: Job) -> bool:
        """Whether the job's functions reproduce a sample of the stored results."""
        indices, places, samples = self.folder.indices(), [], []
        for index in (
            indices[i] for i in evidence.evenly_spaced(len(indices), evidence.CHECKED_ANSWERS)
        ):
            if (chunk := self.load(index)) is not None:
                share = math.ceil(evidence.CHECKED_ANSWERS / len(indices))
                rows = evidence.evenly_spaced(len(chunk), share)
                places.append(index * self.folder.chunk_size + rows)
                samples.append(chunk[rows])
        if not samples:
            return True
        stored = jax.tree.map(lambda *parts: np.concatenate(parts), *samples)
        return evidence.answers_hold(job, np.concatenate(places), stored)


def _dtypes_and_shapes(like: Result) -> dict[str, Any]:
    """The dtype of each array, and its shape for one member."""
    return {name: [a.dtype.name, *a.shape[1:]] for name, a in fields.named(like).items()}
