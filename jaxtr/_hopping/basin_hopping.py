"""`basin_hopping`: the entry point of a global search, and the checks of its own options."""

import os
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxtr._api.options import check_count
from jaxtr._calls.call import Reading
from jaxtr._calls.outputs import explaining_failures
from jaxtr._hopping.pauses import search_on_host
from jaxtr._hopping.search import Search, SearchSettings
from jaxtr._hopping.walker import as_key
from jaxtr._inputs.leaves import is_array, is_random_key, is_traced, is_variable
from jaxtr._multistart.chunks import solve_traced
from jaxtr._multistart.execution import Execution
from jaxtr._multistart.job import Job, solve_options
from jaxtr._multistart.results import Results, as_results
from jaxtr._tracing.functions import Function, read_function
from jaxtr._xla.settings import full_precision


def basin_hopping(
    fun: Callable[..., Any],
    starts: Any,
    args: Any = (),
    *,
    hops: int = 100,
    key: Array | None = None,
    target: Any = None,
    propose: Callable[[Array, Any], Any] | None = None,
    in_axes: Any = None,
    mesh: Mesh | None = None,
    checkpoint: str | os.PathLike | None = None,
    start_axis: int | None = 0,
    least_squares: bool = False,
    chunk_size: int | None = None,
    progress: bool = False,
    **options: Any,
) -> Results:
    """Search for the lowest minimum: a walker from each start hops from minimum to minimum.

    The moves and the temperature adapt to the problem. Their first scale is that of the bounds, or
    of the spread of the starts, so spread those over where the answer may be. No search can show
    that a minimum is the global one.

    Args:
        fun: `fun(x, *args)`, as for `minimize`.
        starts: A pytree like `x0`, whose arrays have a batch axis, as for `multistart`.
        args: A tuple of further arguments.
        hops: How many hops each walker makes after the descent from its start.
        key: A JAX random key. With none, it is `jax.random.key(0)`.
        target: A value that is low enough. When one walker reaches it, all stop; but if each has
            its own `args`, only that one does.
        propose: `propose(key, x)` gives the point from which to descend, in place of the default
            moves. It is brought within the bounds.
        in_axes: The batch axis of each of `args`, as in `jax.vmap`. By default all are shared.
        mesh: The devices to split the walkers over, as for `multistart`.
        checkpoint: A folder that keeps the walkers, about once a second, so that the same call
            resumes. `jaxtr.load` opens it at any time.
        start_axis: The batch axis of `starts`, or `None` for one start that all walkers share.
        least_squares: Whether `fun` returns residuals, as for `jaxtr.least_squares`. Its `loss`
            and `f_scale` are then options too.
        chunk_size: How many walkers at a time to *polish*: to solve to the full tolerance, from
            their lowest points, once the walks have ended.
        progress: Show a bar of the hops, with the lowest value so far.
        **options: Any other option of `minimize`. `max_steps` limits each descent. `history`,
            `callback` and `errors` are for the polish.

    Returns:
        For each start, the lowest minimum that its walker found, polished to the full tolerance.
        The counts are those of the whole walk, and `walk` has its course.

    Example:
        >>> import jax.numpy as jnp, jaxtr
        >>> def rugged(x):
        ...     return jnp.sum((x - 1) ** 2 + 10 * jnp.sin(jnp.pi * x) ** 2)
        >>> starts = jaxtr.sample_starts(8, (-5 * jnp.ones(4), 5))
        >>> jaxtr.basin_hopping(rugged, starts).best().x.round(3).tolist()
        [1.0, 1.0, 1.0, 1.0]
    """
    options = solve_options(options, least_squares)
    execution = Execution.of(mesh, checkpoint, chunk_size, progress)
    if hops is None:
        raise TypeError("hops must be an integer, not None.")
    count, key_data = jnp.int32(check_count("hops", hops, least=0)), _key_data(key)
    with execution.own_mesh():
        target = _target(target)
        job = Job.of(fun, starts, args, start_axis, in_axes, options, (key_data, target))
        settings = SearchSettings(count, key_data, target, _read(propose, job.reading, key_data))
        numbers = np.arange(job.size, dtype=np.int32)
        search = Search(job.reading, job.members, settings).with_walkers(numbers)
        if execution.traced or not job.size:
            for work in (Search.begin, Search.advance):
                search = search.with_walkers(solve_traced(search, work, mesh, search.size))
            results = solve_traced(search, Search.solve, mesh, execution.chunk_size or search.size)
        else:
            results = search_on_host(search.uncommitted(), execution)
    return as_results(results, job.reading.trees)


def _key_data(key: Any) -> Array:
    """Two 32-bit words of any generator's key. They seed Threefry, which the kernel implements."""
    if key is None:
        return jnp.asarray(np.zeros(2, np.uint32))
    typed = is_array(key) and is_random_key(key.dtype)
    key_data = jax.random.key_data(key) if typed else key
    if not (is_array(key_data) and key_data.dtype == np.uint32 and key_data.shape in ((2,), (4,))):
        raise TypeError(
            f"key must be one random key, such as jax.random.key(0), not {key!r}. Each walker gets "
            "its own from it."
        )
    return jnp.asarray(key_data[-2:])


def _target(target: Any) -> Array | None:
    if target is None:
        return None
    if isinstance(target, str) or np.ndim(target) != 0 or np.iscomplexobj(target):
        raise TypeError(f"target must be a real number, not {target!r}.")
    if not is_traced(target) and np.isnan(target):
        raise ValueError("target is NaN, which no value reaches. Leave it out to make every hop.")
    return jnp.asarray(target, float)


def _read(propose: Any, reading: Reading, key_data: Array) -> Function | None:
    """Trace `propose` as a function of lists of arrays, and raise unless it returns an `x`."""
    if propose is None:
        return None
    if not callable(propose):
        raise TypeError(f"propose must be a function, not {type(propose).__name__}.")
    tree = reading.trees["x"]

    def evaluate(x: list[Array], key_data: Array) -> list[Array | None]:
        given = tree.filled(x)
        moved = propose(as_key(key_data), given)
        if _shapes(moved) != _shapes(given):
            raise ValueError(
                f"propose must return a point like x, {_shapes(given)}, but it returned "
                f"{_shapes(moved)}."
            )
        pairs = zip(tree.arrays_of(moved), x, strict=True)
        return [new if is_variable(old) else None for new, old in pairs]

    with explaining_failures("propose"), full_precision():
        return read_function(evaluate, [reading.inputs.x0], [key_data])


def _shapes(tree: Any) -> str:
    return str(jax.tree.map(lambda leaf: list(np.shape(leaf)), tree))
