"""Differentiable nonmonotone conic trust-region optimisation for JAX."""

from jaxtr import methods, parts, problems
from jaxtr._api.least_squares import least_squares
from jaxtr._api.minimize import minimize
from jaxtr._api.result import Result
from jaxtr._api.solver import Solver
from jaxtr.parts._records import Status

__all__ = [
    "Result",
    "Solver",
    "Status",
    "least_squares",
    "methods",
    "minimize",
    "parts",
    "problems",
]
