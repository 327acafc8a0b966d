"""Differentiable nonmonotone conic trust-region optimisation for JAX."""

from jaxtr import methods, parts, problems
from jaxtr._api.least_squares import least_squares
from jaxtr._api.minimize import minimize
from jaxtr._api.result import Result
from jaxtr._api.solver import Solver
from jaxtr._multistart.multistart import multistart
from jaxtr._multistart.results import Results
from jaxtr._multistart.starts import sample_starts
from jaxtr.parts._records import Status

__all__ = [
    "Result",
    "Results",
    "Solver",
    "Status",
    "least_squares",
    "methods",
    "minimize",
    "multistart",
    "parts",
    "problems",
    "sample_starts",
]
