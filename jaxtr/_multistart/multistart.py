"""`multistart`: many solves at once, from many starts or for many data sets."""

import os
from collections.abc import Callable
from typing import Any

from jax.sharding import Mesh

from jaxtr._multistart.chunks import Chunks, default_chunk_size, solve_traced
from jaxtr._multistart.execution import Execution
from jaxtr._multistart.job import Job, solve_options
from jaxtr._multistart.results import Results, as_results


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
    root: bool = False,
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
        root: Whether to solve `fun(x) = 0`, as `jaxtr.root` does. The options are then its own.
        chunk_size: How many members to solve at a time. A checkpoint keeps the size that it began
            with.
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
    options = solve_options(options, least_squares, root)
    execution = Execution.of(mesh, checkpoint, chunk_size, progress)
    mesh, size = execution.mesh, execution.chunk_size
    with execution.own_mesh():
        job = Job.of(fun, starts, args, start_axis, in_axes, options)
        if execution.traced or not job.size:
            results = solve_traced(job, Job.solve, mesh, size or job.size)
        else:
            size = size or default_chunk_size(job, mesh, execution.watched)
            results = Chunks.of(job.uncommitted(), mesh, size, execution.folder).collected(progress)
    return as_results(results, job.reading.trees)
