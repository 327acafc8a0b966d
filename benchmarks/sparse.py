"""Large sparse problems: `python -m benchmarks.sparse [graph.g2o ...]`.

Pose graphs are solved with default options, beside GTSAM: the files, and a torus that is made up.
Then come chains of 10⁵ and 10⁶ variables, and a pattern whose factor would not fit. Each
measurement has a process of its own, for its first call and its peak of memory.
"""

import os
import resource
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxtr
from benchmarks import graphs, report, timing
from benchmarks.summary import Ratios
from jaxtr._api.options import check
from jaxtr._calls.reading import read
from jaxtr._calls.sparsity import with_structure

SIZES = {"10⁵": 10**5, "10⁶": 10**6}
TANGLED_SIZE = 100_000


class Run(NamedTuple):
    """What one solver took on one problem."""

    time: timing.Timing
    steps: int
    cost: float
    finding: float | None = None
    mebibytes: float | None = None


def _peak() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**10


def _set_up() -> None:
    jax.config.update("jax_enable_x64", True)
    jax.jit(jnp.sin)(1.0).block_until_ready()


def _by_jaxtr(residuals: Callable, x0: Any, args: tuple) -> Run:
    before, x0 = _peak(), jnp.asarray(x0)
    # The solve will find this remembered, so its first call is the sum of the two.
    finding, _ = timing.clock(
        lambda: with_structure(read(*check(residuals, x0, args, loss="linear")))
    )

    def solve() -> jaxtr.Result:
        return jaxtr.least_squares(residuals, x0, args)

    time = timing.measure(solve, lambda r: float(r.success and "sparse" in str(r)))
    time, result = time._replace(first_call=time.first_call + finding), solve()
    return Run(time, int(result.nit), float(result.fun), finding, _peak() - before)


def _graph_by_jaxtr(path: Path, cholmod: bool) -> Run:
    if not cholmod:
        sys.modules["cvxopt"] = None  # As if it were not installed.
    _set_up()
    graph = graphs.read(path)
    return _by_jaxtr(graphs.residuals, graph.poses, graph.args)


def _graph_by_gtsam(path: Path) -> Run:
    import gtsam

    spatial = graphs.read(path).poses.shape[1] > 3
    factors, start = gtsam.readG2o(str(path), spatial)
    first, unit = start.keys()[0], gtsam.noiseModel.Unit.Create(6 if spatial else 3)
    if spatial:
        factors.add(gtsam.PriorFactorPose3(first, start.atPose3(first), unit))
    else:
        factors.add(gtsam.PriorFactorPose2(first, start.atPose2(first), unit))
    settings = gtsam.LevenbergMarquardtParams()
    settings.setRelativeErrorTol(1e-8)

    def solve() -> Any:
        optimizer = gtsam.LevenbergMarquardtOptimizer(factors, start, settings)
        optimizer.optimize()
        return optimizer

    return Run(timing.measure(solve, lambda _: 1.0), solve().iterations(), solve().error())


def _graph_tables(paths: list[Path]) -> list[str | Ratios]:
    solvers = {
        "jaxtr": (_graph_by_jaxtr, False),
        "jaxtr with CHOLMOD": (_graph_by_jaxtr, True),
        "GTSAM": (_graph_by_gtsam,),
    }
    runs: dict[str, list[Run]] = {solver: [] for solver in solvers}
    rows = []
    for path in map(Path, timing.progress(list(map(str, paths)))):
        for solver, (function, *options) in solvers.items():
            runs[solver].append(run := timing.in_new_process(1, function, path, *options))
            figures = f"{run.cost:.8g}", run.steps, str(run.time), run.finding, run.time.first_call
            rows.append([path.stem, solver, *figures])
    header = ["graph", "solver", "cost", "steps", "time, ms", "finding, s", "first call, s"]
    peers = runs.pop("GTSAM")
    ratios = [
        Ratios(
            "structure",
            f"Pose graphs, by {solver}",
            "GTSAM",
            {
                path.stem: timing.speedup(ours.time, [peer.time])
                for path, ours, peer in zip(paths, own, peers, strict=True)
            },
        )
        for solver, own in runs.items()
    ]
    return [*ratios, report.markdown_table(header, rows)]


def _chain(size: int, seed: int) -> Run:
    """A track from its noisy increments, with a bearing to a beacon at every hundredth point."""
    _set_up()
    random = np.random.default_rng(seed)
    truth = 3 * np.sin(np.arange(size) / 300)
    increments = np.diff(truth) + 0.01 * random.normal(size=size - 1)
    bearings = np.arctan(truth[::100] / 4) + 0.01 * random.normal(size=size // 100)

    def residuals(x: Array, increments: Array, bearings: Array) -> tuple[Array, Array]:
        return jnp.diff(x) - increments, jnp.arctan(x[::100] / 4) - bearings

    return _by_jaxtr(residuals, np.zeros(size), jax.device_put((increments, bearings)))


def _chain_table(seed: int) -> list[str | Ratios]:
    rows, runs = [], []
    for size in timing.progress(SIZES):
        runs.append(run := timing.in_new_process(1, _chain, SIZES[size], seed))
        if not run.time.counts:
            raise SystemExit(f"The chain of {size} variables was not solved.")
        rows.append(
            [size, run.steps, 1e3 * run.time.best, run.finding, run.time.first_call, run.mebibytes]
        )
    header = ["variables", "steps", "time, ms", "finding, s", "first call, s", "memory, MiB"]
    small, large = runs
    growth = {
        "time": large.time.best / small.time.best,
        "memory": large.mebibytes / small.mebibytes,
    }
    ratios = [
        Ratios("growth", f"A sparse chain of 10⁶ variables: {name}", "", {name: factor})
        for name, factor in growth.items()
    ]
    return [*ratios, report.markdown_table(header, rows)]


def _tangled(seed: int) -> str:
    _set_up()
    random = np.random.default_rng(seed)
    ends, target = (
        random.integers(TANGLED_SIZE, size=(2, 3 * TANGLED_SIZE)),
        random.normal(size=TANGLED_SIZE),
    )

    def solve(**options: Any) -> jaxtr.Result | ValueError:
        try:
            return jaxtr.least_squares(
                lambda x: (x - target, x[ends[0]] - x[ends[1]]), 0 * target, **options
            )
        except ValueError as error:
            return error

    refusing, error = timing.clock(lambda: solve(sparsity=True))
    solving, result = timing.clock(solve)
    if not (isinstance(error, ValueError) and result.success and "matrix-free" in str(result)):
        raise SystemExit(f"Expected a refusal and a matrix-free solve:\n{error}\n{result}")
    return (
        f"A random graph of {TANGLED_SIZE:,} nodes would fill in beyond the limit. `sparsity=True` "
        f"refuses it in {refusing:.1f} s. By default it is solved matrix-free, with a first call "
        f"of {solving:.1f} s."
    )


def main() -> None:
    """Print the tables."""
    options = timing.read_options(__doc__, ("graphs", "chain", "fill"), files="g2o files")
    # On one core glibc otherwise keeps what other threads have freed.
    os.environ["MALLOC_ARENA_MAX"] = "1"
    sections = []
    if "graphs" in options.only:
        with tempfile.TemporaryDirectory() as folder:
            graphs.write(graphs.torus(5000, options.seed), torus := Path(folder) / "torus.g2o")
            sections += _graph_tables([*options.files, torus])
    if "chain" in options.only:
        sections += _chain_table(options.seed)
    if "fill" in options.only:
        sections.append(timing.in_new_process(1, _tangled, options.seed))
    environment = timing.in_new_process(1, report.environment, "qdldl", "cvxopt", "gtsam")
    timing.finish(options, "sparse", *sections, environment)


if __name__ == "__main__":
    main()
