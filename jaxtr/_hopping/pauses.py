"""A search outside `jit`. It pauses about once a second, to be saved, shown or interrupted."""

import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import jax
import numpy as np
from jax.sharding import Mesh

from jaxtr._api.result import Result
from jaxtr._hopping.search import MAX_EVALUATIONS, Search, is_unfinished
from jaxtr._multistart.chunks import Chunks, default_chunk_size, padded, progress_bar
from jaxtr._multistart.devices import Hosts, to_host
from jaxtr._multistart.execution import Execution

# The first pause comes after `FIRST_STRIDE` evaluations of each walker. The stride then adapts to
# last `SECONDS`, growing by at most `MAX_GROWTH` times at each pause.
FIRST_STRIDE, MAX_GROWTH = 128, 16
SECONDS = 1.0


def search_on_host(search: Search, execution: Execution) -> Result:
    """Walk to the end, from the checkpoint if there is one, and polish."""
    mesh = execution.mesh
    search = _updated(search, search.begin, mesh)
    chunk_size = execution.chunk_size or default_chunk_size(search, mesh, watched=False)
    chunks = Chunks.of(search, mesh, chunk_size, execution.folder)
    hosts, checkpoint = chunks.hosts, chunks.checkpoint
    if checkpoint is not None:
        saved = hosts.on_each(lambda: checkpoint.load_walkers(search.walkers))
        if hosts.allgather(saved is not None).all():
            search = search.with_walkers(saved)

    total = search.size * int(search.settings.hops)
    with progress_bar(
        execution.progress and hosts.is_leader, total, "basin_hopping", "hops"
    ) as bar:
        for paused in _pauses(search, hosts):
            search = paused
            snapshot = to_host(search.snapshot()) if execution.watched else {}
            if checkpoint is not None:
                hosts.on_leader(partial(checkpoint.save_walkers, search.walkers, snapshot))
            if bar is not None:
                bar.set_postfix_str(f"lowest {snapshot['fun'].min():.9g}", refresh=False)
                bar.update(int(snapshot["walk"].hops.sum()) - bar.n)
    return replace(chunks, job=search).collected(progress=False)


def _pauses(search: Search, hosts: Hosts) -> Iterator[Search]:
    """The search at each pause, up to its end."""
    stride = float(FIRST_STRIDE)
    while is_unfinished(walkers := search.walkers, search.shares_target):
        until = min(walkers.work[walkers.going, 0].min() + stride, MAX_EVALUATIONS)
        began = time.perf_counter()
        search = _updated(search, partial(search.advance, until=int(until)), hosts.mesh)
        # Every process must pause at the same places.
        seconds = float(np.max(hosts.allgather(time.perf_counter() - began)))
        stride = max(stride * SECONDS / max(seconds, SECONDS / MAX_GROWTH), 1)
        yield search


def _updated(search: Search, work: Callable, mesh: Mesh | None) -> Search:
    """The search, with the walkers that `work(members, mesh)` returns, brought to the host."""
    size = search.size
    walkers = to_host(work(padded(search.members, 0, size, size, mesh), mesh))
    return search.with_walkers(jax.tree.map(lambda leaf: leaf[:size], walkers))
