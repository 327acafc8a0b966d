"""A wide physics-informed network, against the last release: `python -m benchmarks.wide`.

The release has two minutes. The clocks start at the call, so they include compiling.
"""

import time
from dataclasses import replace

import jax

import jaxtr
from benchmarks import physics, report, timing, versions
from benchmarks.summary import Ratios

EQUATION = replace(physics.poisson(), widths=(2, 64, 64, 64, 1), points=1024)
RELEASE_SECONDS, OUR_SECONDS = 120, 40
PRECISIONS = ("float64", "float32")


def _errors(precision: str, seed: int, seconds: float, as_data: bool) -> list[tuple[float, float]]:
    """The error against time, of the last point in each half second."""
    jax.config.update("jax_enable_x64", precision == "float64")
    draw, points = EQUATION.draw(seed), {}

    def watch(step: jaxtr.StepReport) -> bool:
        now = time.perf_counter() - began
        points[int(2 * now)] = now, jax.tree.map(lambda leaf: leaf.copy(), step.x)
        return now > seconds

    given = {"data": draw.args[0]} if as_data else {"args": draw.args}
    began = time.perf_counter()
    jaxtr.least_squares(EQUATION.residuals, draw.x0, callback=watch, **given)
    return [(now, EQUATION.error(x)) for now, x in points.values()]


def _row(precision: str, seed: int) -> list:
    call = "benchmarks.wide", _errors, precision, seed
    target = min(error for _, error in versions.in_release(*call, RELEASE_SECONDS, False))
    ours = versions.in_checkout(*call, OUR_SECONDS, True)
    seconds = next((now for now, error in ours if error <= target), float("inf"))
    return [precision, target, seconds, ours[0][0], RELEASE_SECONDS / seconds, ours[-1][1]]


def main() -> None:
    """Print how soon this checkout has the release's error."""
    options = timing.start(__doc__, PRECISIONS, MALLOC_ARENA_MAX="1")
    rows = [_row(precision, options.seed) for precision in timing.progress(options.only)]
    header = [
        "precision",
        "the release's least error",
        "s to reach it",
        "of that, to the first step",
    ]
    header += ["times as soon", f"error after {OUR_SECONDS} s"]
    measure = "A physics-informed network of 8,577 weights"
    ratios = Ratios("training", measure, "the last release's time", {r[0]: r[4] for r in rows})
    timing.finish(
        options, "wide", ratios, report.markdown_table(header, rows), report.environment()
    )


if __name__ == "__main__":
    main()
