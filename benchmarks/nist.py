"""Digits reached on NIST's 27 nonlinear regressions: `python -m benchmarks.nist`.

The data are NIST's Statistical Reference Datasets. Put the `.dat` files in a folder and name
it in the environment variable `JAXTR_NIST_DIR`.
"""

import os
import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax import Array
from jax.typing import ArrayLike

import jaxtr
from benchmarks import report, timing

FOLDER_VARIABLE = "JAXTR_NIST_DIR"
UNAVAILABLE = f"Set {FOLDER_VARIABLE} to the folder of NIST's nonlinear regression .dat files."
HEADER_LINES = 60
CERTIFIED_DIGITS = 11
PARAMETER_DIGITS = 6
DEVIATION_DIGITS = 4


def _saturation(b: Array, x: Array) -> Array:
    return b[0] * (1 - jnp.exp(-b[1] * x))


def _chwirut(b: Array, x: Array) -> Array:
    return jnp.exp(-b[0] * x) / (b[1] + b[2] * x)


def _lanczos(b: Array, x: Array) -> Array:
    return b[0] * jnp.exp(-b[1] * x) + b[2] * jnp.exp(-b[3] * x) + b[4] * jnp.exp(-b[5] * x)


def _gauss(b: Array, x: Array) -> Array:
    peaks = (b[i] * jnp.exp(-((x - b[i + 1]) ** 2) / b[i + 2] ** 2) for i in (2, 5))
    return b[0] * jnp.exp(-b[1] * x) + sum(peaks)


def _rational(b: Array, x: Array) -> Array:
    degree = len(b) // 2
    numerator = b[0] + sum(b[power] * x**power for power in range(1, degree + 1))
    return numerator / (1 + sum(b[degree + power] * x**power for power in range(1, degree + 1)))


def _enso(b: Array, x: Array) -> Array:
    def cycle(period: ArrayLike, cosine: Array, sine: Array) -> Array:
        phase = 2 * jnp.pi * x / period
        return cosine * jnp.cos(phase) + sine * jnp.sin(phase)

    return b[0] + cycle(12, b[1], b[2]) + cycle(b[3], b[4], b[5]) + cycle(b[6], b[7], b[8])


MODELS: dict[str, Callable[..., Array]] = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD": _saturation,
    "Chwirut1": _chwirut,
    "Chwirut2": _chwirut,
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": _enso,
    "Eckerle4": lambda b, x: b[0] / b[1] * jnp.exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    "Gauss1": _gauss,
    "Gauss2": _gauss,
    "Gauss3": _gauss,
    "Hahn1": _rational,
    "Kirby2": _rational,
    "Lanczos1": _lanczos,
    "Lanczos2": _lanczos,
    "Lanczos3": _lanczos,
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda b, x: b[0] * jnp.exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + b[1] * jnp.exp(-x * b[3]) + b[2] * jnp.exp(-x * b[4]),
    "Misra1a": _saturation,
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, time, heat: b[0] - b[1] * time * jnp.exp(-b[2] * heat),
    "Rat42": lambda b, x: b[0] / (1 + jnp.exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x: b[0] / (1 + jnp.exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda b, x: b[0] - b[1] * x - jnp.arctan(b[2] / (x - b[3])) / jnp.pi,
    "Thurber": _rational,
}
NAMES = tuple(MODELS)


class Regression(NamedTuple):
    """One data set, with its two starts and NIST's certified answers."""

    residuals: Callable[..., Array]
    """Called as `residuals(b, *data)`, like `sum_of_squares`."""
    sum_of_squares: Callable[..., Array]
    data: tuple[np.ndarray, ...]
    starts: np.ndarray
    certified: np.ndarray
    deviations: np.ndarray


def available() -> bool:
    """Say whether the data's folder is named. If not, `UNAVAILABLE` tells what to do."""
    return bool(os.environ.get(FOLDER_VARIABLE))


def load(name: str) -> Regression:
    """Read the data set called `name`, one of `NAMES`."""
    lines = (Path(os.environ[FOLDER_VARIABLE]) / f"{name}.dat").read_text().splitlines()
    parameters = [line.split("=")[1] for line in lines if re.match(r"\s*b\d+ =", line)]
    *starts, certified, deviations = np.loadtxt(parameters, unpack=True)
    response, *predictors = np.loadtxt(lines[HEADER_LINES:], unpack=True)
    if name == "Nelson":  # Its model is of log y.
        response = np.log(response)

    def residuals(b: Array, observed: Array, *inputs: Array) -> Array:
        return MODELS[name](b, *inputs) - observed

    def sum_of_squares(b: Array, *data: Array) -> Array:
        return jnp.sum(residuals(b, *data) ** 2)

    data = (response, *predictors)
    return Regression(residuals, sum_of_squares, data, np.array(starts), certified, deviations)


def digits(estimate: ArrayLike, certified: np.ndarray) -> float:
    """Return `−log₁₀` of the worst relative error, between 0 and the 11 digits certified."""
    error = np.max(np.abs(np.asarray(estimate) / certified - 1))
    return float(-np.log10(max(error, 10.0**-CERTIFIED_DIGITS))) if error < 1 else 0.0


class Score(NamedTuple):
    """The digits that one run reached, and whether the solver claimed success."""

    digits: float
    success: bool = True

    def __str__(self) -> str:
        return f"{self.digits:.1f}" + ("" if self.success else " (failed)")


COLUMNS = {
    "`minimize`": PARAMETER_DIGITS,
    "`least_squares`": PARAMETER_DIGITS,
    "SciPy `least_squares`": PARAMETER_DIGITS,
    "`stderr`": DEVIATION_DIGITS,
}


def _score(problem: Regression, start: np.ndarray) -> list[Score]:
    """Fit from `start` with each solver's defaults, in the order of `COLUMNS`."""
    residuals, data = problem.residuals, problem.data
    general = jaxtr.minimize(problem.sum_of_squares, start, data)
    fit = jaxtr.least_squares(residuals, start, data, errors=True)
    with np.errstate(all="ignore"):
        peer = scipy.optimize.least_squares(
            jax.jit(residuals), start, jax.jit(jax.jacfwd(residuals)), args=data
        )
    return [
        *(Score(digits(r.x, problem.certified), bool(r.success)) for r in (general, fit, peer)),
        Score(digits(fit.stderr, problem.deviations)),
    ]


def main() -> None:
    """Print the table of digits."""
    options = timing.start(__doc__, NAMES, seeded=False)
    if not available():
        sys.exit(UNAVAILABLE)
    runs = {}
    for name in timing.progress(options.only):
        problem = load(name)
        for number, start in enumerate(problem.starts, 1):
            runs[f"{name}, start {number}"] = _score(problem, start)
    totals = [
        f"**{sum(s.success and s.digits >= wanted for s in scores)}** to {wanted} digits"
        for wanted, scores in zip(COLUMNS.values(), zip(*runs.values(), strict=True), strict=True)
    ]
    rows = [[f"**successes in {len(runs)} runs**", *totals]]
    rows += [[run, *map(str, scores)] for run, scores in runs.items()]
    table = report.markdown_table(["run", *COLUMNS], rows)
    timing.finish(options, "nist", table, report.environment("scipy"))


if __name__ == "__main__":
    main()
