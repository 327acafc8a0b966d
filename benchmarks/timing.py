"""What the benchmark commands share: their options, one pinned core, and the stopwatch."""

import argparse
import math
import multiprocessing
import os
import sys
import time
from collections.abc import Callable, Collection, Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from tqdm import tqdm

from benchmarks import report, summary

REPEATS = 5
# Noise does not make up a factor of three, so a peer that far behind is timed only once.
HOPELESS = 3.0
ENOUGH_SOLVED = 0.95


def read_options(
    description: str,
    names: Collection[str] = (),
    *,
    seeded: bool = True,
    files: str = "",
    any_precision: bool = False,
) -> argparse.Namespace:
    """Read the command line. `files` describes any that it may name."""
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    if files:
        parser.add_argument("files", nargs="*", type=Path, help=files)
    if seeded:
        parser.add_argument("--seed", type=int, default=0, help="which random draw to use")
    # Part of a table must not replace the whole of it in the docs.
    extent = parser.add_mutually_exclusive_group()
    extent.add_argument("--write", action="store_true", help="update the docs")
    extent.add_argument("--also", action="store_true", help="add this setup to the docs' ranges")
    if names:
        extent.add_argument(
            "--only", nargs="+", choices=names, default=list(names), help="run only these"
        )
    parser.set_defaults(float32=False)
    if any_precision:
        parser.add_argument("--float32", action="store_true", help="in place of float64")
    options = parser.parse_args()
    if options.float32 and options.write:
        parser.error("The pages are in float64. Add the ratios in float32 with --also.")
    return options


def start(
    description: str,
    names: Collection[str] = (),
    *,
    seeded: bool = True,
    any_precision: bool = False,
    **variables: str,
) -> argparse.Namespace:
    """Read the command line, then set up JAX on one core, with these environment `variables`."""
    options = read_options(description, names, seeded=seeded, any_precision=any_precision)
    pin_to_one_core(**variables)
    jax.config.update("jax_enable_x64", not options.float32)
    jax.config.update("jax_enable_compilation_cache", False)
    # Otherwise the first solver's first call would pay for starting the compiler.
    jax.jit(jnp.sin)(1.0).block_until_ready()
    return options


def pin_to_one_core(**variables: str) -> None:
    """Restart on one core, since imports have already sized their thread pools for all."""
    if sys.platform != "linux":
        return
    environment = os.environ | variables
    if len(cores := os.sched_getaffinity(0)) > 1 or environment != os.environ:
        os.sched_setaffinity(0, {min(cores)})
        os.execve(sys.executable, sys.orig_argv, environment)


def in_new_process(cores: int, function: Callable, *arguments: Any) -> Any:
    """Call a function in a process of its own, on so many cores."""
    available = os.sched_getaffinity(0)
    if len(available) < cores:
        raise SystemExit(f"This needs {cores} cores, and has {len(available)}. Try --only.")
    # The child inherits the cores, and sizes its thread pools for them.
    os.sched_setaffinity(0, sorted(available)[:cores])
    try:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            return pool.submit(function, *arguments).result()
    finally:
        os.sched_setaffinity(0, available)


def progress(names: Iterable[str]) -> Iterator[str]:
    """Yield `names` under a progress bar that shows the current one."""
    bar = tqdm(names, leave=False, disable=None)
    for name in bar:
        bar.set_description(name)
        yield name


def finish(options: argparse.Namespace, name: str, *results: str | summary.Ratios) -> None:
    """Print the results. If asked, put the text on its own page and the ratios on the front one."""
    print(*results, sep="\n\n")
    ratios = [each for each in results if isinstance(each, summary.Ratios)]
    if options.write:
        text = "\n\n".join(each for each in results if isinstance(each, str))
        report.publish(report.DOCS / "results" / f"{name}.md", name, text)
    if ratios and (options.write or options.also):
        summary.record(name, ratios, options.also, float32=options.float32)


class Timing(NamedTuple):
    """One solver's times in seconds, and the share of its answers that pass the check."""

    first_call: float
    best: float
    solved: float

    @property
    def counts(self) -> bool:
        """Whether enough was solved for the time to mean anything."""
        return self.solved >= ENOUGH_SOLVED

    def __str__(self) -> str:
        share = "" if self.solved == 1 else f" ({math.floor(1e3 * self.solved) / 10}% solved)"
        return report.cell(1e3 * self.best) + share


def measure(
    run: Callable[[], Any], check: Callable[[Any], float], to_beat: float | None = None
) -> Timing:
    """Time the first call of `run`, then the best of five more.

    `check` gives the share of `run`'s answers that are solved. With `to_beat`, the seconds of
    the fastest rival so far, a solver that cannot win is timed once instead of five times.
    """
    first_call, answer = clock(run)
    timing = Timing(first_call, clock(run)[0], check(answer))
    if to_beat is not None and (not timing.counts or timing.best > HOPELESS * to_beat):
        return timing
    return timing._replace(best=min(timing.best, *(clock(run)[0] for _ in range(REPEATS - 1))))


def race(runs: dict[str, Callable[[], Any]], check: Callable[[Any], float]) -> dict[str, Timing]:
    """Time rival solvers, of which only the fastest will be compared with jaxtr."""
    timings: dict[str, Timing] = {}
    for name, run in runs.items():
        timings[name] = measure(run, check, to_beat=fastest(timings.values()))
    return timings


def fastest(timings: Iterable[Timing]) -> float:
    """Return the least time of those that count, or infinity if none does."""
    return min((timing.best for timing in timings if timing.counts), default=math.inf)


def speedup(ours: Timing, rivals: Iterable[Timing]) -> float:
    """Return how many times as fast `ours` is as the fastest rival; 0 if it solved too little."""
    return fastest(rivals) / ours.best if ours.counts else 0.0


def tables(workloads: dict[str, dict[str, Timing]]) -> str:
    """Tabulate the times, then the first calls, of each solver on each workload."""
    solvers = dict.fromkeys(solver for timings in workloads.values() for solver in timings)

    def table(title: str, entry: Callable[[Timing], object]) -> str:
        rows = [
            [solver, *(entry(t[solver]) if solver in t else None for t in workloads.values())]
            for solver in solvers
        ]
        return report.markdown_table([title, *workloads], rows)

    return table("time, ms", str) + "\n\n" + table("first call, s", lambda t: t.first_call)


def clock(run: Callable[[], Any]) -> tuple[float, Any]:
    """Return the seconds that one call of `run` takes to finish, and its answer."""
    began = time.perf_counter()
    answer = jax.block_until_ready(run())
    return time.perf_counter() - began, answer
