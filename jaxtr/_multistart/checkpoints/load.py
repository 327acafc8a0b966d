"""`load`: the results in a checkpoint, without the objective."""

import os
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtr._inputs.leaves import is_array
from jaxtr._multistart.checkpoints import fields, version1
from jaxtr._multistart.checkpoints.files import as_folder
from jaxtr._multistart.checkpoints.folder import Folder
from jaxtr._multistart.devices import to_devices, with_keys
from jaxtr._multistart.results import Results


def load(folder: str | os.PathLike) -> Results:
    """Open the finished members of a `multistart` checkpoint, without the objective.

    Nothing is written, so the run may still be under way. A damaged chunk is left out. For a
    `basin_hopping` that has not ended, it gives each walker's best point so far, as `RUNNING`.

    Args:
        folder: What `multistart` or `basin_hopping` was given as `checkpoint`.

    Returns:
        The finished members, in the order of their starts. If some between them are missing,
        `indices` has the place of each. A class of your own in `x` or `aux` comes back as a named
        tuple with the same fields.

    Example:
        >>> import tempfile, jax.numpy as jnp, jaxtr
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     _ = jaxtr.multistart(jnp.cos, jnp.array([2.0, 4.0, 9.0]), checkpoint=folder)
        ...     len(jaxtr.load(folder).distinct())
        2
    """
    opened = Folder.open(as_folder(folder))
    chunks = _with_walkers(opened, dict(opened.finished()))
    found = Results(**(_of_version_1 if opened.version == 1 else _of_version_2)(opened, chunks))
    sizes = {first: len(next(iter(chunk.values()))) for first, chunk in chunks.items()}
    places: Any = np.concatenate(
        [np.arange(0), *(first + np.arange(n) for first, n in sizes.items())]
    )
    if np.any(places != np.arange(len(places))):
        found = replace(found, indices=places.astype(np.int32))
    # Outside 64-bit mode JAX would round doubles, so they stay in NumPy.
    whole = all(
        jax.dtypes.canonicalize_dtype(leaf.dtype) == leaf.dtype
        for leaf in jax.tree.leaves(found)
        if is_array(leaf)
    )
    return to_devices(found, None) if whole else with_keys(found)


def _with_walkers(folder: Folder, chunks: dict[int, dict]) -> dict[int, dict]:
    """The chunks; or, if a search has walkers left to polish, a snapshot of all as one chunk."""
    stored = folder.read_walkers()
    if stored is None or len(stored["fun"]) == sum(len(chunk["fun"]) for chunk in chunks.values()):
        return chunks
    size, kinds = len(stored["fun"]), folder.manifest["arrays"].items()
    blank = {name: fields.unknown((size, *kind[1:]), jnp.dtype(kind[0])) for name, kind in kinds}
    return {0: blank | stored}


def _of_version_2(folder: Folder, chunks: dict[int, dict]) -> dict[str, Any]:
    def joined(name: str, dtype: str, *shape: int) -> np.ndarray:
        none = np.empty((0, *shape), jnp.dtype(dtype))
        return np.concatenate([none, *(chunk[name].view(none.dtype) for chunk in chunks.values())])

    arrays = {name: joined(name, *kind) for name, kind in folder.manifest["arrays"].items()}
    return fields.rebuild(folder.manifest["fields"], arrays)


def _of_version_1(folder: Folder, chunks: dict[int, dict]) -> dict[str, Any]:
    if not chunks:
        raise ValueError(f"checkpoint {folder.path} has no finished member.")
    return version1.parse(jax.tree.map(lambda *parts: np.concatenate(parts), *chunks.values()))
