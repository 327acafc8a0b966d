"""How often the errors cover the truth, by simulation: `python -m benchmarks.coverage`.

Each experiment fits a decay on a background, to 60 points, many times over. An interval is the
value give or take Student's t times the standard error, or the normal quantile where the noise is
known.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

import jaxtr
from benchmarks import report, timing

TRIALS = 10_000
LEVELS = (0.6827, 0.95)
TIMES = np.linspace(0, 10, 60)
TRUTH, START = np.array([80.0, 2.0, 20.0]), np.array([60.0, 3.0, 10.0])
CURVE = TRUTH[0] * np.exp(-TIMES / TRUTH[1]) + TRUTH[2]


def decay(t: Array, height: Array, lifetime: Array, background: Array) -> Array:
    """The model."""
    return height * jnp.exp(-t / lifetime) + background


def _fit(noise: np.ndarray, start: np.ndarray = START, **options: Any) -> tuple[Any, Any]:
    fit = jaxtr.curve_fit(decay, TIMES, CURVE + noise, start, **options)
    return fit, np.inf if options.get("absolute_sigma") else np.asarray(fit.dof)[:, None]


def _weighted(rng: np.random.Generator, shape: tuple, **options: Any) -> tuple[Any, Any]:
    return _fit(rng.normal(size=shape) * CURVE / 20, **options)


def _correlated(rng: np.random.Generator, shape: tuple) -> tuple[Any, Any]:
    matrix = 4 * np.exp(-np.abs(TIMES - TIMES[:, None]))
    noise = rng.multivariate_normal(0 * TIMES, matrix, shape[0])
    return _fit(noise, sigma=matrix, absolute_sigma=True)


def _with_gaps(rng: np.random.Generator, shape: tuple) -> tuple[Any, Any]:
    noise = np.where(rng.uniform(size=shape) < 0.5, np.nan, rng.normal(size=shape))
    return _fit(noise, nan_policy="omit")


def _with_outliers(loss: str) -> Callable:
    def experiment(rng: np.random.Generator, shape: tuple) -> tuple[Any, Any]:
        noise = rng.normal(size=shape) * np.where(rng.uniform(size=shape) < 0.05, 30, 1)
        return _fit(noise, TRUTH * 1.05, loss=loss, f_scale=2.0)

    return experiment


def _counts(rng: np.random.Generator, shape: tuple) -> tuple[Any, Any]:
    def poisson(p: Array, counts: Array) -> Array:
        return jnp.sum(decay(TIMES, *p) - counts * jnp.log(decay(TIMES, *p)))

    counts = rng.poisson(CURVE, shape).astype(float)
    options = {"start_axis": None, "bounds": (1e-3, None), "errors": True}
    return jaxtr.multistart(poisson, START, (counts,), (0,), **options), np.inf


EXPERIMENTS: dict[str, Callable] = {
    "weights, up to a factor": lambda *draw: _weighted(*draw, sigma=CURVE),
    "known weights, within bounds": lambda *draw: _weighted(
        *draw, sigma=CURVE / 20, absolute_sigma=True, bounds=(0, 200)
    ),
    "correlated noise": _correlated,
    "half of the points omitted": _with_gaps,
    "a fixed background": lambda rng, shape: _fit(
        rng.normal(size=shape), np.array([60, 3, TRUTH[2]]), fixed=["background"]
    ),
    "a known area, as `eq`": lambda rng, shape: _fit(
        rng.normal(size=shape), eq=lambda p: p[0] * p[1] - TRUTH[0] * TRUTH[1]
    ),
    **{f"5% outliers, `{name}`": _with_outliers(name) for name in ("huber", "soft_l1", "cauchy")},
    "Poisson likelihood": _counts,
}


def shares(name: str, trials: int, seed: int) -> np.ndarray:
    """For each level and each free parameter, the share of the trials that cover it."""
    fit, dof = EXPERIMENTS[name](np.random.default_rng(seed), (trials, len(TIMES)))
    misses, errors = np.abs(np.asarray(fit.x) - TRUTH), np.asarray(fit.stderr)
    success, free = np.asarray(fit.success)[:, None], errors.any(axis=0)
    widths = (scipy.stats.t.ppf((1 + level) / 2, dof) for level in LEVELS)
    return np.array([np.mean(success & (misses <= w * errors), axis=0)[free] for w in widths])


def main() -> None:
    """Print the least and the greatest share among the parameters."""
    options = timing.start(__doc__, EXPERIMENTS)
    rows = [
        [
            name,
            *(
                f"{100 * s.min():.1f} to {100 * s.max():.1f}"
                for s in shares(name, TRIALS, options.seed)
            ),
        ]
        for name in timing.progress(options.only)
    ]
    header = [
        f"% of {TRIALS:,} trials covered",
        *(f"claimed {100 * level:.1f}" for level in LEVELS),
    ]
    timing.finish(options, "coverage", report.markdown_table(header, rows))


if __name__ == "__main__":
    main()
