"""A checkpoint's files: checking the path, writing atomically, and detecting damage."""

import io
import os
import re
import uuid
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any

import numpy as np

# `Path` turns "gs://bucket" into "gs:/bucket". A single letter is a Windows drive.
_ADDRESS = re.compile(r"[A-Za-z][A-Za-z0-9+.-]+:[/\\]")


def as_folder(name: Any) -> Path:
    """The caller's `checkpoint` as a path. Raise if it is not one, or is a URL."""
    if not isinstance(name, str | os.PathLike):
        raise TypeError(f"checkpoint must be the path of a folder, not {name!r}.")
    if _ADDRESS.match(os.fspath(name)):
        raise ValueError(
            f"checkpoint must be a folder on a file system, not the address {os.fspath(name)!r}. "
            "Mount the store, or give a local folder and copy it there."
        )
    return Path(name).expanduser()


def write_atomically(path: Path, fill: Callable[[IO[bytes]], Any]) -> None:
    """Call `fill` on a temporary file, and rename that to `path` once it is on disk."""
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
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
            f"checkpoint could not write {path}: {error.strerror or error}. The finished chunks "
            "are whole: mend the cause, and the same call will resume.",
        ) from error


def read_arrays(path: Path) -> dict[str, np.ndarray] | None:
    """What a NumPy archive holds, or `None` if it is missing or damaged."""
    try:
        data = path.read_bytes()
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            # A member's checksum is tested only if it is read to its end.
            arrays = {
                name.removesuffix(".npy"): np.load(io.BytesIO(archive.read(name)))
                for name in archive.namelist()
            }
    except Exception:  # The headers have no checksum, and a damaged one may raise anything.
        return None
    # Damage may also hide a member, but the archive's last record counts them.
    return arrays if min(len(arrays), 0xFFFF) == int.from_bytes(data[-12:-10], "little") else None
