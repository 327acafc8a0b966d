"""`multistart`."""

import os
from collections.abc import Callable
from typing import Any

import jax
from jax.sharding import Mesh

from jaxtr._api.options import check_count
from jaxtr._api.solve import in_pytrees
from jaxtr._multistart.checkpoints.files import as_folder
from jaxtr._multistart.chunks import default_chunk_size, solve_on_host, solve_traced
from jaxtr._multistart.devices import check_mesh, to_devices, working_mesh
from jaxtr._multistart.job import Job
from jaxtr._multistart.results import Results
from jaxtr._xla.settings import is_transformed


def multistart(
    fun: Callable[..., Any],
    starts: Any,
    args: Any = (),
    in_axes: Any = None,
    mesh: Mesh | None = None,
    checkpoint: str | os.PathLike | None = None,
    *,
    start_axis: int | None = 0,
    least_squares: bool = False,
    chunk_size: int | None = None,
    progress: bool = False,
    **options: Any,
) -> Results:
    """Solve from many starts, or for many data sets, on every device.

    The results are those of `jax.vmap` over `minimize`. Without `checkpoint` and `progress`, this
    too composes with `jit` and `grad`.

    Args:
        fun: `fun(x, *args)` for one member, as for `minimize`.
        starts: A pytree like `x0`, whose arrays have a batch axis. Nested lists of numbers count
            as one array.
        args: A tuple of further arguments.
        in_axes: The batch axis of each of `args`, as in `jax.vmap`. By default all are shared.
        mesh: The devices to split the batch over, along all its axes. By default every local
            device; under `jit` or `grad`, wherever the inputs are. If it spans several processes,
            each makes the same call and gets all the results.
        checkpoint: A folder that keeps each finished chunk, so that the same call resumes.
            `jaxtr.load` opens it without the objective.
        start_axis: The batch axis of `starts`, or `None` for one start that all members share.
        least_squares: Whether `fun` returns residuals, as for `jaxtr.least_squares`. Its `loss`
            and `f_scale` are then options too.
        chunk_size: How many members to solve at a time. A checkpoint keeps its first one.
        progress: Show a bar that advances with each chunk.
        **options: Any other option of `minimize`, which all members share.

    Returns:
        A batched result, which also has `best()` and `distinct()`.

    Example:
        >>> import jax.numpy as jnp, jaxtr
        >>> results = jaxtr.multistart(lambda x: (x**2 - 1) ** 2 + x / 4, jnp.linspace(-2, 2, 10))
        >>> round(float(results.best().x), 2), len(results.distinct())
        (-1.03, 2)
    """
    if least_squares:
        options = {"loss": "linear"} | options
    elif "loss" in options or "f_scale" in options:
        raise TypeError("loss and f_scale are for residuals. Give least_squares=True with them.")
    chunk_size = check_count("chunk_size", chunk_size, least=1)
    if mesh is not None:
        check_mesh(mesh)
    folder = None if checkpoint is None else as_folder(checkpoint)
    traced, watched = is_transformed(), folder is not None or progress
    if traced and watched:
        raise ValueError(
            "checkpoint and progress need Python between chunks, so they cannot be used under "
            "jit, vmap or grad. Call multistart outside: it compiles its own work."
        )
    if traced:
        job = Job.of(fun, starts, args, start_axis, in_axes, options)
        results = solve_traced(job, mesh, chunk_size or job.size)
        return Results(**vars(in_pytrees(results, job.reading.trees)))
    mesh = working_mesh(mesh)
    # The chunks bring their own mesh, which must not clash with one that the caller has set.
    with jax.set_mesh(None):
        job = Job.of(fun, starts, args, start_axis, in_axes, options).released()
        if job.size == 0:
            results = job.solve(to_devices(job.members, None), None)
        else:
            chunk_size = min(chunk_size or default_chunk_size(job, mesh, watched), job.size)
            results = solve_on_host(job, mesh, chunk_size, folder, progress)
    return Results(**vars(in_pytrees(results, job.reading.trees)))
