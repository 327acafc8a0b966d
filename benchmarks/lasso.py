"""Lassos and L1 logistic regressions, against scikit-learn: `python -m benchmarks.lasso`.

An answer is solved if its least subgradient is at most 1e-6 of the penalty. jaxtr gets that as
`gtol`. Each of scikit-learn's forms gets the loosest power of ten that meets it, and its columns in
the order that it likes best, with no copy.
"""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from sklearn.linear_model import Lasso, LogisticRegression

import jaxtr
from benchmarks import report, timing
from benchmarks.summary import Ratios
from benchmarks.timing import Timing

ACCURACY = 1e-6
SHAPES = (2000, 200), (10_000, 500), (200, 2000), (500, 10_000)
# The variables that have an effect, the correlation of neighbouring columns, and the penalty as a
# share of the least that makes every variable zero.
EFFECTS, CORRELATION, SHARE = 20, 0.5, 0.03


class Kind(NamedTuple):
    """A loss, how it sees a noisy signal, and scikit-learn's solvers of `(rows, penalty, tol)`."""

    loss: Callable[[Array, Array, Array], Array]
    observed: Callable[[np.ndarray], np.ndarray]
    peers: dict[str, Callable[..., Any]]
    order: str


def _lasso(precompute: bool, rows: int, penalty: float, tol: float) -> Lasso:
    options = {"fit_intercept": False, "copy_X": False, "max_iter": 100_000}
    return Lasso(penalty, tol=tol, precompute=precompute, **options)


def _liblinear(rows: int, penalty: float, tol: float) -> LogisticRegression:
    options = {"l1_ratio": 1, "solver": "liblinear", "fit_intercept": False, "random_state": 0}
    return LogisticRegression(C=1 / (rows * penalty), tol=tol, **options)


KINDS = {
    "lasso": Kind(
        lambda w, x, y: jnp.mean((x @ w - y) ** 2) / 2,
        lambda signal: signal,
        {"scikit-learn": partial(_lasso, False), "scikit-learn, Gram": partial(_lasso, True)},
        "F",
    ),
    "logistic": Kind(
        lambda w, x, y: jnp.mean(jax.nn.softplus(-y * (x @ w))),
        np.sign,
        {"scikit-learn": _liblinear},
        "C",
    ),
}
WORKLOADS = {f"{kind} {m}×{n}": (KINDS[kind], m, n) for kind in KINDS for m, n in SHAPES}


def _data(rows: int, size: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    random = np.random.default_rng(seed)
    columns = random.normal(size=(size, rows))
    for place in range(1, size):
        columns[place] *= np.sqrt(1 - CORRELATION**2)
        columns[place] += CORRELATION * columns[place - 1]
    signal = random.normal(size=EFFECTS) @ columns[random.choice(size, EFFECTS, replace=False)]
    return columns.T, signal + 0.5 * random.normal(size=rows)


def _contest(kind: Kind, rows: int, size: int, seed: int) -> tuple[dict[str, Timing], list]:
    """The timings, and how the answers compare."""
    features, signal = _data(rows, size, seed)
    features, labels = np.asarray(features, order=kind.order), kind.observed(signal)
    data, zeros = (jnp.asarray(features), jnp.asarray(labels)), jnp.zeros(size)
    slopes = jax.jit(jax.grad(kind.loss))
    penalty = SHARE * float(jnp.max(jnp.abs(slopes(zeros, *data))))

    def check(w: Any) -> float:
        grad = slopes(w, *data)
        least = grad + jnp.where(w == 0, -grad.clip(-penalty, penalty), penalty * jnp.sign(w))
        return float(jnp.max(jnp.abs(least)) <= ACCURACY * penalty)

    def ours(gtol: float | None, *data: Array) -> Array:
        return jaxtr.minimize(kind.loss, zeros, data, l1=penalty, gtol=gtol).x

    def theirs(model: Callable, tol: float) -> np.ndarray:
        return model(rows, penalty, tol).fit(features, labels).coef_.ravel()

    runs = {"jaxtr": partial(jax.jit(partial(ours, ACCURACY * penalty)), *data)}
    runs["jaxtr, no `gtol`"] = partial(jax.jit(partial(ours, None)), *data)
    for name, model in list(kind.peers.items())[: None if rows > size else 1]:
        tolerances = (10.0**-digits for digits in range(3, 13))
        loosest = next((tol for tol in tolerances if check(theirs(model, tol))), 1e-13)
        runs[name] = partial(theirs, model, loosest)
    timings = {name: timing.measure(run, check) for name, run in runs.items()}
    own, peer = runs["jaxtr"](), runs["scikit-learn"]()
    value, other = (kind.loss(w, *data) + penalty * jnp.abs(w).sum() for w in (own, peer))
    differing = int(np.sum((own != 0) != (peer != 0)))
    return timings, [int(np.sum(peer != 0)), differing, float(value / other - 1)]


def main() -> None:
    """Print the times and the ratios."""
    options = timing.start(__doc__, WORKLOADS)
    warnings.simplefilter("ignore")
    found = {
        name: _contest(*WORKLOADS[name], options.seed) for name in timing.progress(options.only)
    }
    timings = {name: own for name, (own, _) in found.items()}
    speedups = {
        name: timing.speedup(own["jaxtr"], (own[key] for key in own if "jaxtr" not in key))
        for name, own in timings.items()
    }
    ratios = [
        Ratios("models", f"`l1`: {title}", "scikit-learn", own)
        for kind, title in {"lasso": "a lasso", "logistic": "a logistic regression"}.items()
        if (own := {name: ratio for name, ratio in speedups.items() if name.startswith(kind)})
    ]
    header = ["answers", "scikit-learn's nonzeros", "supports differ in", "relative excess value"]
    answers = report.markdown_table(header, ([name, *row] for name, (_, row) in found.items()))
    text = timing.tables(timings), answers, report.environment("scikit-learn")
    timing.finish(options, "lasso", *ratios, *text)


if __name__ == "__main__":
    main()
