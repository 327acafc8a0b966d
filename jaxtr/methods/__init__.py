"""The named methods. Each is a choice of `jaxtr.parts`, and its keywords are its parameters."""

from jaxtr.methods._auto import auto
from jaxtr.methods._constrained import exact_penalty
from jaxtr.methods._newton import conic_lbfgs, conic_newton, gauss_newton
from jaxtr.methods._published import (
    conic_bfgs,
    conic_filter,
    memoryless_filter,
    quadratic_linesearch,
    simple_conic,
)
from jaxtr.methods._self_scaled import self_scaled

__all__ = [
    "auto",
    "conic_bfgs",
    "conic_filter",
    "conic_lbfgs",
    "conic_newton",
    "exact_penalty",
    "gauss_newton",
    "memoryless_filter",
    "quadratic_linesearch",
    "self_scaled",
    "simple_conic",
]
