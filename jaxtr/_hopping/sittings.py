"""A search outside `jit`. It pauses about once a second, to be saved, shown or interrupted."""

import time
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxtr._api.result import Result
from jaxtr._hopping.search import MAX_EVALUATIONS, WALKERS, Search, is_unfinished
from jaxtr._multistart.chunks import Chunks, default_chunk_size, padded, progress_bar
from jaxtr._multistart.devices import Hosts, to_host
from jaxtr._multistart.execution import Execution

# The evaluations of each walker before the first pause, and how fast that may grow.
FIRST_STRIDE, MAX_GROWTH = 512, 16
SECONDS = 1.0


def search_on_host(search: Search, execution: Execution) -> Result:
    """Walk to the end, from the checkpoint if there is one, and polish."""
    size, mesh = search.size, execution.mesh

    def fetched(walkers: Any) -> Search:
        return search.with_walkers(jax.tree.map(lambda leaf: leaf[:size], to_host(walkers)))

    search = fetched(search.begin(padded(search.members, 0, size, size, mesh), mesh))
    chunk_size = execution.chunk_size or default_chunk_size(search, mesh, watched=False)
    chunks = Chunks.of(search, mesh, chunk_size, execution.folder)
    hosts, checkpoint = chunks.hosts, chunks.checkpoint
    if checkpoint is not None:
        saved = hosts.together(lambda: checkpoint.load_walkers(search.members[WALKERS]))
        if hosts.compare(saved is not None).all():
            search = search.with_walkers(saved)

    total, stride = size * int(search.orders.hops), float(FIRST_STRIDE)
    with progress_bar(execution.progress and hosts.leading, total, "basin_hopping", "hops") as bar:
        while is_unfinished(walkers := search.members[WALKERS], search.shares_target):
            until = min(walkers.work[walkers.going, 0].min() + stride, MAX_EVALUATIONS)
            running = search.advance(padded(search.members, 0, size, size, mesh), mesh, until)
            # The program has been compiled by now, so the wait is that of its run.
            began = time.perf_counter()
            search = fetched(running)
            stride = _next_stride(stride, time.perf_counter() - began, hosts)
            if checkpoint is None and bar is None:
                continue
            standing = to_host(search.standing(search.members))
            if checkpoint is not None:
                _save(chunks, search, standing)
            if bar is not None:
                bar.set_postfix_str(f"lowest {standing['fun'].min():.9g}", refresh=False)
                bar.update(int(standing["walk"].hops.sum()) - bar.n)
    return replace(chunks, job=search).collected(progress=False)


def _next_stride(stride: float, seconds: float, hosts: Hosts) -> float:
    growth = SECONDS / max(float(np.max(hosts.compare(seconds))), SECONDS / MAX_GROWTH)
    return max(stride * growth, 1.0)


def _save(chunks: Chunks, search: Search, standing: dict[str, Any]) -> None:
    def write() -> None:
        if chunks.hosts.leading and chunks.checkpoint is not None:
            chunks.checkpoint.save_walkers(search.members[WALKERS], standing)

    chunks.hosts.together(write)
