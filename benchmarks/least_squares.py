"""Fitting 4,096 peaks, against Levenberg–Marquardt: `python -m benchmarks.least_squares`.

Both solvers stop on the gradient of half the sum of squares. The peer's forms are timed as in
`benchmarks.batch`.
"""

from functools import partial

import jaxtr
from benchmarks import batch, peers, report, timing, workloads
from benchmarks.workloads import peak_residuals


def main() -> None:
    """Print the times and the ratios."""
    options = timing.start(__doc__, any_precision=True)
    peaks = workloads.BATCH["peaks"](options.seed)
    gtol = peers.tolerance(peaks.x0)
    result = batch.contest(
        peaks._replace(fun=lambda x, observed: peaks.fun(x, observed) / 2),
        lambda x0, args: jaxtr.least_squares(peak_residuals, x0, args, gtol=gtol).x,
        {name: partial(peer, peak_residuals) for name, peer in peers.LEAST_SQUARES_PEERS.items()},
    )
    ratios = batch.speedups("`least_squares` under `vmap`", "Optimistix", {"peaks": result})
    times = timing.tables({"peaks": result.timings()})
    timing.finish(options, "least_squares", *ratios, times, report.environment("optimistix"))


if __name__ == "__main__":
    main()
