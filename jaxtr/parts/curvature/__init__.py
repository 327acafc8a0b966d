"""Where the model's `B` comes from."""

from jaxtr.parts.curvature._base import Curvature, Secant
from jaxtr.parts.curvature._gauss_newton import GaussNewton, GaussNewtonProducts
from jaxtr.parts.curvature._hessian import Hessian, HessianProducts
from jaxtr.parts.curvature._limited_memory import LimitedMemoryBFGS

__all__ = [
    "Curvature",
    "GaussNewton",
    "GaussNewtonProducts",
    "Hessian",
    "HessianProducts",
    "LimitedMemoryBFGS",
    "Secant",
]
