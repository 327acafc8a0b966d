"""A checkpoint's folder: a manifest that identifies the job, and an archive for each chunk.

A search also keeps an archive of its walkers, which has a version of its own.
"""

import json
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from jaxtr._calls.digests import digest
from jaxtr._multistart.checkpoints.files import as_folder, read_arrays, write_atomically

FORMAT = "jaxtr.multistart"
VERSION = 2
MANIFEST = "manifest.json"
WALKERS, WALKERS_VERSION = "walkers.npz", 1
# What the manifest of each version must hold.
ENTRIES: dict[int, dict[str, type]] = {
    1: {"chunk_size": int, "fingerprint": dict},
    2: {
        "chunk_size": int,
        "run": str,
        "written_by": dict,
        "job": dict,
        "arrays": dict,
        "fields": dict,
    },
}
_ADVICE = "The chunks are untouched, and numpy.load opens them. For a new run, give another folder."


@dataclass(frozen=True)
class Folder:
    """A folder that a job has claimed."""

    path: Path
    manifest: dict[str, Any]

    @staticmethod
    def is_claimed(path: Path) -> bool:
        """Whether a folder has a manifest. Raise if it has chunks without one."""
        if (path / MANIFEST).exists():
            return True
        if any(path.glob("chunk-*.npz")):
            raise ValueError(f"checkpoint {path} has chunks but no {MANIFEST}. {_ADVICE}")
        return False

    @staticmethod
    def claim(path: Path, entries: dict[str, Any]) -> None:
        """Write the manifest."""
        text = json.dumps({"format": FORMAT, "version": VERSION} | entries, indent=1) + "\n"
        write_atomically(path / MANIFEST, lambda file: file.write(text.encode()))

    @classmethod
    def open(cls, path: Path) -> "Folder":
        """Read the manifest, of any version up to this one."""
        if not cls.is_claimed(path):
            raise FileNotFoundError(f"There is no checkpoint at {path}: it has no {MANIFEST}.")
        try:
            manifest = json.loads((path / MANIFEST).read_bytes())
            name, version = manifest["format"], manifest["version"]
            if name != FORMAT or version not in ENTRIES:
                raise ValueError(
                    f"its format is {name} version {version}, and this jaxtr reads {FORMAT} up to "
                    f"version {VERSION}. A newer jaxtr may open it"
                )
            for entry, kind in ENTRIES[version].items():
                if not (isinstance(manifest.get(entry), kind) and manifest[entry]):
                    raise ValueError(f"its {entry} is missing or damaged")
        except (ValueError, KeyError, TypeError) as error:
            message = f"checkpoint {path / MANIFEST} cannot be read: {error}. {_ADVICE}"
            raise ValueError(message) from None
        return cls(path, manifest)

    @property
    def version(self) -> int:
        """The version of the folder's format."""
        return self.manifest["version"]

    @property
    def chunk_size(self) -> int:
        """How many members each chunk but the last has."""
        return self.manifest["chunk_size"]

    def indices(self) -> list[int]:
        """The indices of the chunks that have a file, whether or not it is damaged."""
        numbers = (file.stem.removeprefix("chunk-") for file in self.path.glob("chunk-*.npz"))
        return sorted({int(number) for number in numbers if number.isdecimal()})

    def finished(self) -> Iterator[tuple[int, dict[str, np.ndarray]]]:
        """For each undamaged chunk, the index of its first member, and its arrays."""
        for index in self.indices():
            if (arrays := self.read(index)) is not None:
                yield index * self.chunk_size, arrays

    def read(self, index: int) -> dict[str, np.ndarray] | None:
        """The arrays of a chunk, or `None` if it is missing, damaged or out of place."""
        return self._read(self._file(index), index)

    def write(self, index: int, arrays: dict[str, Any]) -> None:
        """Add a finished chunk."""
        self._write(self._file(index), index, arrays)

    def read_walkers(self) -> dict[str, np.ndarray] | None:
        """The arrays of a search's walkers, or `None` if they are missing or damaged."""
        arrays = self._read(self.path / WALKERS, WALKERS)
        if arrays is not None and (version := arrays.pop("version")) != WALKERS_VERSION:
            raise ValueError(
                f"checkpoint {self.path / WALKERS} cannot be read: it is of version {version}, and "
                f"this jaxtr reads version {WALKERS_VERSION}. A newer jaxtr may open it."
            )
        return arrays

    def write_walkers(self, arrays: dict[str, Any]) -> None:
        """Save a search's walkers, in place of any earlier ones."""
        self._write(self.path / WALKERS, WALKERS, arrays | {"version": WALKERS_VERSION})

    def remove_partial_files(self) -> None:
        """Delete the temporary files that an interrupted write left."""
        for name in ("chunk-", WALKERS):
            for leftover in self.path.glob(f".{name}*.partial"):
                leftover.unlink(missing_ok=True)

    def _read(self, file: Path, index: int | str) -> dict[str, np.ndarray] | None:
        arrays = read_arrays(file)
        return arrays if arrays and str(arrays.pop("stamp", "")) == self._stamp(index) else None

    def _write(self, path: Path, index: int | str, arrays: dict[str, Any]) -> None:
        entries: dict[str, Any] = arrays | {"stamp": self._stamp(index)}
        write_atomically(path, lambda file: np.savez(file, **entries))

    def _file(self, index: int) -> Path:
        return self.path / f"chunk-{index:06}.npz"

    def _stamp(self, index: int | str) -> str:
        """A digest that ties a file to its run and its place, so that a stray copy is ignored."""
        run = self.manifest["fingerprint" if self.version == 1 else "run"]
        return digest((run, self.chunk_size, index))


def stored_errors(checkpoint: Any) -> bool | str:
    """The `errors` option with which `curve_fit` can resume a checkpoint.

    It is `"absolute"` if the folder's job had that, as fits of earlier releases did, or else
    `True`.
    """
    if checkpoint is None or not Folder.is_claimed(path := as_folder(checkpoint)):
        return True
    settings = Folder.open(path).manifest.get("job", {}).get("settings", {})
    return "absolute" if settings.get("errors") == repr("absolute") else True
