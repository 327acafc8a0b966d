"""The options that say how a batch is run, rather than what is solved."""

import contextlib
from pathlib import Path
from typing import Any, NamedTuple

import jax
from jax.sharding import Mesh

from jaxtr._api.options import check_count
from jaxtr._multistart.checkpoints.files import as_folder
from jaxtr._multistart.devices import check_mesh, working_mesh
from jaxtr._xla.settings import is_transformed


class Execution(NamedTuple):
    """Where a batch runs, in what chunks, and whether it is saved or shown as it goes."""

    mesh: Mesh | None
    folder: Path | None
    chunk_size: int | None
    progress: bool
    traced: bool
    """Whether the call is inside `jit`, `grad` or the like."""

    @classmethod
    def of(cls, mesh: Any, checkpoint: Any, chunk_size: Any, progress: bool) -> "Execution":
        """Check the caller's options, and choose the mesh if the call is not traced."""
        chunk_size = check_count("chunk_size", chunk_size, least=1)
        if mesh is not None:
            check_mesh(mesh)
        folder, traced = None if checkpoint is None else as_folder(checkpoint), is_transformed()
        execution = cls(
            mesh if traced else working_mesh(mesh), folder, chunk_size, progress, traced
        )
        if traced and execution.watched:
            raise ValueError(
                "checkpoint and progress need Python between chunks, so they cannot be used under "
                "jit, vmap or grad. Make the call outside: it compiles its own work."
            )
        return execution

    @property
    def watched(self) -> bool:
        """Whether the run has a checkpoint or a progress bar."""
        return self.folder is not None or self.progress

    def own_mesh(self) -> contextlib.AbstractContextManager:
        """A context that unsets the caller's mesh outside `jit`, since chunks bring their own."""
        return contextlib.nullcontext() if self.traced else jax.set_mesh(None)
