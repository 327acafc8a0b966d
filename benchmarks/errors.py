"""Errors and profile intervals, beside lmfit and iminuit: `python -m benchmarks.errors`.

One spectrum is fitted by least squares, and by its Poisson likelihood. The peers are given NumPy
functions and exact derivatives.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import iminuit
import jax.numpy as jnp
import lmfit
import numpy as np
import scipy.optimize

import jaxtr
from benchmarks import report, timing
from benchmarks.summary import Ratios

CHANNELS = np.linspace(0, 10, 100)
# A height, a centre and a width for each peak, and then the background.
SPECTRA = {"one peak": [30, 5, 0.7, 5.0], "three peaks": [30, 2.5, 0.5, 20, 5, 0.7, 25, 7, 0.6, 5]}
Answer = tuple[np.ndarray, np.ndarray, Callable[[], Any] | None]
"""The values, their errors, and a function that gives the intervals' two rows of ends."""


def spectrum(x: Any, *p: Any, xp: Any = jnp) -> Any:
    """The model."""
    peaks = zip(p[0::3], p[1::3], p[2::3], strict=False)
    return sum(h * xp.exp(-(((x - c) / w) ** 2) / 2) for h, c, w in peaks) + p[-1]


def _rows(p: np.ndarray) -> np.ndarray:
    """The Jacobian's columns."""
    height, centre, width = np.reshape(p[:-1], (-1, 3)).T[..., None]
    offset = (CHANNELS - centre) / width
    shape = np.exp(-(offset**2) / 2)
    slope = height / width * shape * offset
    columns = np.stack([shape, slope, slope * offset], axis=1).reshape(-1, CHANNELS.size)
    return np.vstack([columns, np.ones_like(CHANNELS)])


def poisson(p: Any, counts: Any, xp: Any = jnp) -> Any:
    """The negative log-likelihood."""
    expected = spectrum(CHANNELS, *p, xp=xp)
    return xp.sum(expected - counts * xp.log(expected))


def _our_squares(start: np.ndarray, counts: np.ndarray) -> Answer:
    fit = jaxtr.curve_fit(spectrum, CHANNELS, counts, start)
    return fit.x, fit.stderr, fit.intervals


def _our_likelihood(start: np.ndarray, counts: np.ndarray) -> Answer:
    result = jaxtr.minimize(poisson, start, (counts,), errors=True)
    return result.x, result.stderr, partial(jaxtr.intervals, poisson, result, (counts,))


def _lmfit(start: np.ndarray, counts: np.ndarray) -> Answer:
    def values(parameters: Any) -> list[float]:
        return list(parameters.valuesdict().values())

    def jacobian(parameters: Any) -> np.ndarray:
        return _rows(values(parameters))[[each.vary for each in parameters.values()]]

    parameters = lmfit.create_params(**{f"p{i}": value for i, value in enumerate(start)})
    minimizer = lmfit.Minimizer(
        lambda p: spectrum(CHANNELS, *values(p), xp=np) - counts,
        parameters,
        Dfun=jacobian,
        col_deriv=1,
    )
    fit = minimizer.leastsq()

    def ends() -> np.ndarray:
        found = lmfit.conf_interval(minimizer, fit, sigmas=[1])
        return np.array([[found[name][side][1] for name in fit.params] for side in (0, -1)])

    return np.array(values(fit.params)), np.array([p.stderr for p in fit.params.values()]), ends


def _minuit(start: np.ndarray, counts: np.ndarray) -> Answer:
    def gradient(p: np.ndarray) -> np.ndarray:
        return _rows(p) @ (1 - counts / spectrum(CHANNELS, *p, xp=np))

    minuit = iminuit.Minuit(partial(poisson, counts=counts, xp=np), start, grad=gradient)
    minuit.errordef = iminuit.Minuit.LIKELIHOOD
    values = np.array(minuit.migrad().hesse().values)

    def ends() -> np.ndarray:
        return values + np.array([[e.lower, e.upper] for e in minuit.minos().merrors.values()]).T

    return values, np.array(minuit.errors), ends


def _scipy(start: np.ndarray, counts: np.ndarray) -> Answer:
    values, covariance = scipy.optimize.curve_fit(partial(spectrum, xp=np), CHANNELS, counts, start)
    return values, np.diag(covariance) ** 0.5, None


CONTESTS = {
    "SciPy": (_our_squares, _scipy),
    "lmfit": (_our_squares, _lmfit),
    "iminuit": (_our_likelihood, _minuit),
}


def _compare(ours: Answer, theirs: Answer) -> tuple[list, float | None]:
    """A row of the table, and how many times as fast our intervals are, if the peer has any."""

    def gap(a: Any, b: Any) -> str:
        return f"{np.max(np.abs(np.asarray(a) - b) / np.asarray(ours[1])):.1g}"

    row = [gap(ours[0], theirs[0]), gap(ours[1], theirs[1])]
    if theirs[2] is None:
        return row + [None] * 4, None
    own, other = (timing.measure(answer[2], lambda _: 1) for answer in (ours, theirs))
    times = [1e3 * own.best, 1e3 * other.best, own.first_call]
    return [*row, gap(ours[2](), theirs[2]()), *times], other.best / own.best


def main() -> None:
    """Print the differences, in standard errors, and the times of the intervals."""
    options, rows = timing.start(__doc__), []
    speedups: dict[str, dict[str, float]] = {}
    for name in timing.progress(SPECTRA):
        truth = np.array(SPECTRA[name])
        counts = (
            np.random.default_rng(options.seed).poisson(spectrum(CHANNELS, *truth, xp=np)) * 1.0
        )
        for peer, solvers in CONTESTS.items():
            with np.errstate(all="ignore"):
                row, speedup = _compare(*(solver(truth, counts) for solver in solvers))
            rows.append([f"{name}, {peer}", *row])
            if speedup is not None:
                speedups.setdefault(peer, {})[name] = speedup
    gaps = ["values differ by", "errors by", "ends by"]
    times = ["jaxtr's intervals, ms", "the peer's", "jaxtr's first call, s"]
    table = report.markdown_table(["against", *gaps, *times], rows)
    ratios = [Ratios("batches", "Profile intervals", peer, each) for peer, each in speedups.items()]
    timing.finish(
        options, "errors", *ratios, table, report.environment("scipy", "lmfit", "iminuit")
    )


if __name__ == "__main__":
    main()
