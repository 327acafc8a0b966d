"""This checkout against the last release: `python -m benchmarks.release`.

The release is taken from git. Each measurement runs in a new process on one core, first with the
release and then with the checkout.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxtr
from benchmarks import report, spots, timing, versions, workloads
from benchmarks.summary import Ratios
from jaxtr.problems import HS71


def _warm(solve: Callable[[], jaxtr.Result], everyone: bool = True) -> float:
    solved = (lambda result: float(np.mean(result.success))) if everyone else lambda _: 1.0
    measured = timing.measure(solve, solved)
    assert measured.counts
    return measured.best


def _edit(seed: int) -> dict[str, float]:
    t = np.linspace(0, 5, 150)
    noise = np.random.default_rng(seed).normal(0, 0.02, len(t))

    def peak(t: Array, height: Array, centre: Array, width: Array, floor: Array) -> Array:
        return height * jnp.exp(-(((t - centre) / width) ** 2)) + floor

    def ringing(t: Array, height: Array, rate: Array, frequency: Array, floor: Array) -> Array:
        return height * jnp.exp(-rate * t) * jnp.cos(frequency * t) + floor

    def wait(model: Callable, truth: np.ndarray, points: int) -> float:
        y = np.asarray(model(t, *truth)) + noise
        seconds, fit = timing.clock(
            partial(jaxtr.curve_fit, model, t[:points], y[:points], 1.1 * truth)
        )
        assert fit.success
        return seconds

    with jax.enable_x64(False):
        wait(peak, np.array([2, 2.5, 0.7, 0.1]), 150)
        truth = np.array([2, 0.5, 3, 0.1])
        return {
            "a new model": wait(ringing, truth, 150),
            "ten points fewer": wait(ringing, truth, 140),
        }


def _spots(seed: int) -> dict[str, float]:
    counts, starts = spots.images(seed)
    with jax.enable_x64(False):
        fit = partial(
            jaxtr.curve_fit, spots.spot, spots.PIXELS, counts, starts, bounds=spots.BOUNDS
        )
        return {"20,000 spots": _warm(fit)}


def _hs71(seed: int) -> dict[str, float]:
    starts = np.random.default_rng(seed).uniform(*HS71.bounds, (2048, 4))
    solve = partial(jaxtr.minimize, HS71.fun, bounds=HS71.bounds, eq=HS71.eq, ineq=HS71.ineq)
    return {"HS71 from 2,048 starts": _warm(partial(jax.jit(jax.vmap(solve)), starts))}


def _with_xla(seed: int) -> dict[str, float]:
    """One for each reason to stay with XLA: products, the host's factorisation, a primitive."""
    random = np.random.default_rng(seed)
    data, surface = random.normal(size=(1000, 200)), workloads.SINGLE["surface"](seed)

    def layer(w: Array, data: Array) -> Array:
        return jnp.mean((jnp.tanh(data @ w) - data[:, :100] ** 3) ** 2)

    def pooled(x: Array) -> Array:
        return jaxtr.problems.rosenbrock(
            jax.lax.reduce_window(x, 0.0, jax.lax.add, (2,), (2,), "VALID")
        )

    calls = {
        "a wide layer": (
            lambda w, d: jaxtr.minimize(layer, w, (d,), max_steps=30),
            random.normal(size=(200, 100)) / 9,
            data,
        ),
        "a sparse surface": (
            lambda x, a: jaxtr.minimize(surface.fun, x, a, gtol=1e-6),
            *surface[1:],
        ),
        "a batch with pooling": (
            jax.vmap(partial(jaxtr.minimize, pooled, gtol=1e-6)),
            random.normal(size=(512, 10)),
        ),
    }
    return {
        name: _warm(partial(jax.jit(f), *given), everyone=False)
        for name, (f, *given) in calls.items()
    }


CASES = {"edit": _edit, "spots": _spots, "HS71": _hs71, "XLA": _with_xla}


def _seconds(case: str, seed: int) -> dict[str, float]:
    return CASES[case](seed)


def main() -> None:
    """Print both times, and their ratios."""
    options, rows, ratios = timing.start(__doc__, CASES), [], {}
    for case in timing.progress(options.only):
        call = "benchmarks.release", _seconds, case, options.seed
        old, new = versions.in_release(*call), versions.in_checkout(*call)
        rows += [
            [case, name, 1e3 * old[name], 1e3 * new[name], old[name] / new[name]] for name in old
        ]
        ratios[case] = {name: new[name] / old[name] for name in old}
    waits = (
        [Ratios("waits", "An edit of a `curve_fit` model", "the last release's", ratios["edit"])]
        if "edit" in ratios
        else []
    )
    table = report.markdown_table(
        ["case", "workload", f"{versions.RELEASE}, ms", "now, ms", "times as fast"], rows
    )
    timing.finish(options, "release", *waits, table, report.environment("llvmlite"))


if __name__ == "__main__":
    main()
