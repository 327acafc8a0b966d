"""Batches of small problems, against Optax and Optimistix: `python -m benchmarks.batch`.

Each peer runs under `vmap` and, one member at a time, under `lax.map`. A peer is timed once,
not five times, if it solves too little or is over three times slower than the fastest so far
in the same form.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
from jax import Array

import jaxtr
from benchmarks import peers, report, timing, workloads
from benchmarks.summary import Ratios
from benchmarks.timing import Timing
from benchmarks.workloads import Workload

Solve = Callable[[Array, tuple], Array]


def _one_at_a_time(solve: Solve) -> Solve:
    return lambda starts, args: jax.lax.map(lambda member: solve(*member), (starts, args))


FORMS: dict[str, Callable[[Solve], Solve]] = {"vmap": jax.vmap, "lax.map": _one_at_a_time}


class Contest(NamedTuple):
    """The timings of one batch: jaxtr's, and the peers' by form and name."""

    ours: Timing
    peers: dict[str, dict[str, Timing]]

    def timings(self) -> dict[str, Timing]:
        """Return all the timings under the labels of their rows."""
        return {"jaxtr, `vmap`": self.ours} | {
            f"{name}, `{form}`": result
            for form, results in self.peers.items()
            for name, result in results.items()
        }

    def speedup(self, *forms: str) -> float:
        """Return how many times as fast jaxtr is as the fastest peer in any of `forms`."""
        rivals = (result for form in forms for result in self.peers[form].values())
        return timing.speedup(self.ours, rivals)


def contest(workload: Workload, ours: Solve, rivals: dict[str, Solve]) -> Contest:
    """Time `ours` under `vmap`, and `rivals` in each form, judged by the workload's gradient."""
    gradients = jax.jit(jax.vmap(jax.grad(workload.fun)))

    def check(x: Array) -> float:
        return peers.share_solved(gradients(x, *workload.args))

    def compiled(batched: Solve) -> Callable[[], Array]:
        return partial(jax.jit(batched), workload.x0, workload.args)

    return Contest(
        timing.measure(compiled(jax.vmap(ours)), check),
        {
            form: timing.race({name: compiled(batch(rivals[name])) for name in rivals}, check)
            for form, batch in FORMS.items()
        },
    )


def _minimize(workload: Workload) -> Contest:
    return contest(
        workload,
        lambda x0, args: jaxtr.minimize(workload.fun, x0, args, gtol=peers.tolerance(x0)).x,
        {name: partial(peer, workload.fun) for name, peer in peers.PEERS.items()},
    )


def speedups(measure: str, peer: str, contests: dict[str, Contest]) -> list[Ratios]:
    """Return jaxtr's speed over the fastest peer's, in its best form and as people write it."""
    return [
        Ratios(
            "batches",
            measure,
            f"{peer}, {how}",
            {name: each.speedup(*forms) for name, each in contests.items()},
        )
        for how, forms in {"in its best form": FORMS, "under `vmap`": ["vmap"]}.items()
    ]


def main() -> None:
    """Print the ratios, the times and the first calls."""
    options = timing.start(__doc__, workloads.BATCH, any_precision=True)
    contests = {
        name: _minimize(workloads.BATCH[name](options.seed))
        for name in timing.progress(options.only)
    }
    times = timing.tables({name: result.timings() for name, result in contests.items()})
    ratios = speedups("`minimize` under `vmap`", "the fastest JAX peer", contests)
    environment = report.environment("optax", "optimistix")
    timing.finish(options, "batch", *ratios, times, environment)


if __name__ == "__main__":
    main()
