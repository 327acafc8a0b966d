"""Run jobs in a second process, so that a hang or a crash costs one run and is recorded."""

import faulthandler
import functools
import multiprocessing
import signal
import time
import warnings
from collections.abc import Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool

import jax

from benchmarks.cutest import solvers
from benchmarks.cutest.problems import Problem, load
from benchmarks.cutest.runs import Job, Outcome, Run
from benchmarks.cutest.scoring import score

TIMEOUT = "TIMEOUT"


def run_all(jobs: Iterable[Job], limit: float) -> Iterator[Run]:
    """Yield each job's run, allowing it `limit` seconds of wall-clock time, compiling included.

    Neighbouring jobs on one problem share its compiled derivatives.
    """
    pool = _new_pool()
    try:
        for job in jobs:
            started = time.monotonic()
            try:
                run = pool.submit(_run_with_watchdog, job, limit).result()
            except BrokenProcessPool:
                run = Run(job, Outcome(TIMEOUT if time.monotonic() - started >= limit else "CRASH"))
                pool.shutdown()
                pool = _new_pool()
            yield run
    finally:
        pool.shutdown()


def run_job(job: Job) -> Run:
    """Solve and score in this process. An exception becomes the run's status."""
    try:
        with warnings.catch_warnings(action="ignore"):
            problem = _switch_to(job.problem)
            x, outcome = solvers.find(job.solver).solve(problem, problem.start(job.seed))
            return Run(job, outcome, score(problem, x))
    except Exception as error:
        return Run(job, Outcome(f"{type(error).__name__}: {error}"))


def _new_pool() -> ProcessPoolExecutor:
    # JAX does not survive a fork, and Python's own Ctrl-C handler cannot stop a compiled loop.
    return ProcessPoolExecutor(
        max_workers=1,
        mp_context=multiprocessing.get_context("spawn"),
        initializer=signal.signal,
        initargs=(signal.SIGINT, signal.SIG_DFL),
    )


def _run_with_watchdog(job: Job, limit: float) -> Run:
    # This watchdog needs no interpreter lock, so it ends a hang in native code too.
    faulthandler.dump_traceback_later(limit, exit=True)
    run = run_job(job)
    faulthandler.cancel_dump_traceback_later()
    return run


@functools.lru_cache(maxsize=1)
def _switch_to(name: str) -> Problem:
    # Hundreds of problems' programs would otherwise pile up in memory.
    jax.clear_caches()
    return load(name)
