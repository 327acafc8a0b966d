"""Differentiable nonmonotone conic trust-region optimisation for JAX."""

import importlib
from types import ModuleType

from jaxtr import _moved, methods, parts, problems
from jaxtr._adapters.optax import as_optax
from jaxtr._adapters.scipy import as_scipy
from jaxtr._api.covariance import covariance
from jaxtr._api.intervals import intervals
from jaxtr._api.least_squares import least_squares
from jaxtr._api.minimize import minimize
from jaxtr._api.result import Result
from jaxtr._api.root import root
from jaxtr._api.solver import Solver
from jaxtr._fitting.curve_fit import curve_fit
from jaxtr._fitting.fit import Fit
from jaxtr._hopping.basin_hopping import basin_hopping
from jaxtr._multistart.checkpoints.load import load
from jaxtr._multistart.multistart import multistart
from jaxtr._multistart.results import Results
from jaxtr._multistart.starts import sample_starts
from jaxtr._records.status import Status
from jaxtr._watching.history import History, StepOutcome
from jaxtr._watching.host import StepReport

__all__ = [
    "Fit",
    "History",
    "Result",
    "Results",
    "Solver",
    "Status",
    "StepOutcome",
    "StepReport",
    "as_optax",
    "as_scipy",
    "basin_hopping",
    "covariance",
    "curve_fit",
    "intervals",
    "least_squares",
    "load",
    "methods",
    "minimize",
    "multistart",
    "parts",
    "problems",
    "root",
    "sample_starts",
]

_moved.answer_to_old_names()


def __getattr__(name: str) -> ModuleType:
    # Matplotlib is optional and slow to import, so `jaxtr.plot` loads on first use.
    if name == "plot":
        return importlib.import_module("jaxtr.plot")
    raise AttributeError(f"module 'jaxtr' has no attribute {name!r}")
