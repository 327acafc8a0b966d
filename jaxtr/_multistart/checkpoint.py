"""A folder of finished chunks.

`manifest.json` says whose they are, and `chunk-000000.npz`, ... hold the arrays of their results.
A file gets its name only once it is whole and on disk, and the checksums of the zip format catch
any later damage.
"""

import json
import os
import uuid
import zipfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np

from jaxtr._multistart.fingerprint import digest

FORMAT = "jaxtr.multistart"
VERSION = 1
MANIFEST = "manifest.json"
REMEDY = "Give another folder, or delete this one to start afresh."


@dataclass(frozen=True)
class Checkpoint:
    """The folder of one job."""

    folder: Path
    fingerprint: dict[str, str]
    chunk_size: int

    def create(self) -> None:
        """Claim the folder, unless it is claimed, and clear away half-written files."""
        if (self.folder / MANIFEST).exists():
            for leftover in self.folder.glob(".chunk-*.partial"):
                leftover.unlink(missing_ok=True)
            return
        if any(self.folder.glob("chunk-*.npz")):
            raise ValueError(f"checkpoint {self.folder} has chunks but no {MANIFEST}. {REMEDY}")
        manifest = {
            "format": FORMAT,
            "version": VERSION,
            "chunk_size": self.chunk_size,
            "fingerprint": self.fingerprint,
        }
        text = json.dumps(manifest, indent=2) + "\n"
        self._write(self.folder / MANIFEST, lambda file: file.write(text.encode()))

    def resumed(self) -> "Checkpoint":
        """The same folder with the chunk size that it began with. Raise if it is another job's."""
        path = self.folder / MANIFEST
        if not path.exists():
            raise OSError(f"checkpoint {self.folder} must be a folder that every process can read.")
        try:
            manifest = json.loads(path.read_bytes())
            if (found := (manifest["format"], manifest["version"])) != (FORMAT, VERSION):
                raise ValueError(f"its format is {found}, and not {(FORMAT, VERSION)}")
            theirs, chunk_size = dict(manifest["fingerprint"]), int(manifest["chunk_size"])
        except (ValueError, KeyError, TypeError) as error:
            raise ValueError(f"checkpoint {path} cannot be read: {error}. {REMEDY}") from None
        for name, ours in self.fingerprint.items():
            if theirs.get(name) != ours:
                hint = ", or another version of JAX" if name == "functions" else ""
                raise ValueError(
                    f"checkpoint {self.folder} belongs to a run with other {name}{hint}. {REMEDY}"
                )
        return Checkpoint(self.folder, self.fingerprint, chunk_size)

    def load(self, index: int, like: list[np.ndarray]) -> list[np.ndarray] | None:
        """The arrays of a chunk, or `None` if it is missing or damaged."""
        try:
            with self._path(index).open("rb") as file, np.load(file) as saved:
                if saved["stamp"] != self._stamp(index):
                    return None
                # NumPy saves the dtypes that JAX adds, such as bfloat16, as raw bytes.
                return [
                    saved[f"arr_{place}"].view(leaf.dtype).reshape(leaf.shape)
                    for place, leaf in enumerate(like)
                ]
        except (OSError, EOFError, KeyError, ValueError, TypeError, zipfile.BadZipFile):
            return None

    def save(self, index: int, arrays: list[np.ndarray]) -> None:
        """Add a finished chunk."""
        stamp = self._stamp(index)
        self._write(self._path(index), lambda file: np.savez(file, *arrays, stamp=stamp))

    def _path(self, index: int) -> Path:
        return self.folder / f"chunk-{index:06}.npz"

    def _stamp(self, index: int) -> str:
        return digest((self.fingerprint, self.chunk_size, index))

    def _write(self, path: Path, fill: Callable[[IO[bytes]], Any]) -> None:
        partial = path.with_name(f".{path.name}.{uuid.uuid4().hex}.partial")
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            try:
                with partial.open("wb") as file:
                    fill(file)
                    file.flush()
                    os.fsync(file.fileno())
                partial.replace(path)
            finally:
                partial.unlink(missing_ok=True)
        except OSError as error:
            raise OSError(
                error.errno,
                f"checkpoint could not write {path}: {error.strerror or error}. The finished "
                "chunks are whole: mend the cause, and the same call will resume.",
            ) from error
