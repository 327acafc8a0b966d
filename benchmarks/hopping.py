"""Global searches, against SciPy's `basinhopping` and `multistart`: `python -m benchmarks.hopping`.

Each search runs until it reaches the least value, or is cut off. Its cost is the total over the
seeds, divided by the number of them that reached it.
"""

import contextlib
import time
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax import Array

import jaxtr
from benchmarks import report, timing
from benchmarks.landscapes import LANDSCAPES, Landscape
from benchmarks.summary import Ratios

# The mean of `SEEDS` searches is uncertain by a fifth, so ours is also taken over `MANY_SEEDS`.
SEEDS, MANY_SEEDS = 20, 200


class Tuning(NamedTuple):
    """What each search is given for a landscape."""

    walkers: int
    batch: int
    """The starts in each call of `multistart`."""
    step: float
    temperature: float
    gtol: float
    """That of both peers."""
    patience: float
    """The seconds after which a peer is cut off."""


TUNINGS = {
    "cluster38": Tuning(8, 64, 0.4, 0.8, 0.05, 15),
    "thomson100": Tuning(1, 1, 0.5, 0.1, 0.003, 3),
    "tones5": Tuning(8, 64, 5.0, 5.0, 0.1, 3),
}

Search = Callable[[int, float], tuple[int, bool]]
"""From a seed and a deadline, to the evaluations and whether it reached the least value."""


class Cost(NamedTuple):
    """The totals over the seeds, and the seconds of a first call that is cut off at once."""

    seconds: float
    evaluations: int
    reached: int
    seeds: int
    first_call: float | None

    @property
    def time(self) -> float:
        """For each time that the least value was reached; a lower bound if it never was."""
        return self.seconds / max(self.reached, 1)

    def row(self) -> list:
        """Its entries in the table."""
        means = self.time, self.evaluations / max(self.reached, 1)
        cells = report.cell(means[0]), f"{means[1]:,.0f}"
        bound = "" if self.reached else "over "
        return [
            *(bound + cell for cell in cells),
            f"{self.reached} of {self.seeds}",
            self.first_call,
        ]


def hopping(landscape: Landscape, tuning: Tuning) -> Search:
    """With its defaults. The cost includes the polish of every walker."""

    def search(seed: int, deadline: float) -> tuple[int, bool]:
        results = jaxtr.basin_hopping(
            landscape.fun,
            landscape.starts(np.random.default_rng(seed), tuning.walkers),
            hops=10**5 if deadline else 0,
            key=jax.random.key(seed),
            target=landscape.target,
            bounds=landscape.bounds,
        )
        return int(np.sum(results.nfev)), bool(np.min(results.fun) <= landscape.target)

    return search


def fresh_starts(landscape: Landscape, tuning: Tuning) -> Search:
    """Batch after batch, with a cheap method and a loose tolerance."""
    options = {"method": "conic_lbfgs", "gtol": tuning.gtol, "bounds": landscape.bounds}
    solve = jax.jit(lambda starts: jaxtr.multistart(landscape.fun, starts, **options))

    def search(seed: int, deadline: float) -> tuple[int, bool]:
        random, evaluations = np.random.default_rng(seed), 0
        while True:
            results = jax.device_get(solve(landscape.starts(random, tuning.batch)))
            evaluations += int(results.nfev.sum())
            reached = bool(np.any(results.fun <= landscape.target))
            if reached or time.perf_counter() > deadline:
                return evaluations, reached

    return search


def scipys(landscape: Landscape, tuning: Tuning) -> Search:
    """One walker, with L-BFGS-B. It is stopped at the first evaluation that is low enough."""

    @jax.jit
    def packed(x: Array) -> Array:
        value, gradient = jax.value_and_grad(landscape.fun)(x)
        return jnp.append(gradient, value)

    def search(seed: int, deadline: float) -> tuple[int, bool]:
        values: list[float] = []

        def fun(x: np.ndarray) -> tuple[float, np.ndarray]:
            both = np.asarray(packed(x))
            values.append(both[-1])
            if both[-1] <= landscape.target or time.perf_counter() > deadline:
                raise TimeoutError
            return both[-1], both[:-1]

        local = {"jac": True, "method": "L-BFGS-B", "options": {"gtol": tuning.gtol, "ftol": 0}}
        if landscape.bounded:
            local["bounds"] = scipy.optimize.Bounds(landscape.lower, landscape.upper)
        start = landscape.starts(np.random.default_rng(seed), 1)[0]
        with contextlib.suppress(TimeoutError):
            scipy.optimize.basinhopping(
                fun, start, 10**9, tuning.temperature, tuning.step, local, interval=10**9, rng=seed
            )
        return len(values), values[-1] <= landscape.target

    return search


SEARCHES = {
    "`basin_hopping`": hopping,
    "SciPy's `basinhopping`": scipys,
    "`multistart`": fresh_starts,
}


def measure(search: Search, seeds: range, patience: float) -> Cost:
    """Run a search from each seed."""
    first_call, _ = timing.clock(lambda: search(seeds.stop, 0))
    began = time.perf_counter()
    evaluations, reached = np.sum(
        [search(s, time.perf_counter() + patience) for s in seeds], axis=0
    )
    return Cost(time.perf_counter() - began, int(evaluations), int(reached), len(seeds), first_call)


def _costs(name: str, seeds: range) -> dict[str, Cost]:
    tuning = TUNINGS[name]
    searches = {label: search(LANDSCAPES[name], tuning) for label, search in SEARCHES.items()}
    costs = {label: measure(search, seeds, tuning.patience) for label, search in searches.items()}
    ours, many = next(iter(searches)), range(seeds.start, seeds.start + MANY_SEEDS)
    more = measure(searches[ours], many, tuning.patience)._replace(first_call=None)
    return {ours: costs[ours], "the same, with more seeds": more} | costs


def main() -> None:
    """Print the costs and their ratios."""
    options = timing.start(__doc__, LANDSCAPES)
    seeds = range(SEEDS * options.seed, SEEDS * (options.seed + 1))
    costs = {name: _costs(name, seeds) for name in timing.progress(options.only)}
    header = ["landscape", "search", "seconds", "evaluations", "reached it", "first call, s"]
    rows = [[name, label, *c.row()] for name, each in costs.items() for label, c in each.items()]
    ours, *peers = SEARCHES
    ratios = [
        Ratios(
            "searches",
            "The least value, by `basin_hopping`",
            peer,
            {name: each[peer].time / each[ours].time for name, each in costs.items()},
        )
        for peer in peers
    ]
    table = report.markdown_table(header, rows)
    timing.finish(options, "hopping", *ratios, table, report.environment("scipy"))


if __name__ == "__main__":
    main()
