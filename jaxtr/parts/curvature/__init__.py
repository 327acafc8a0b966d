"""Where the model's `B` comes from."""

from jaxtr.parts.curvature._base import Curvature, Secant
from jaxtr.parts.curvature._bfgs import BFGS
from jaxtr.parts.curvature._gauss_newton import GaussNewton, GaussNewtonProducts
from jaxtr.parts.curvature._hessian import Hessian, HessianProducts
from jaxtr.parts.curvature._limited_memory import LimitedMemoryBFGS
from jaxtr.parts.curvature._memoryless import MemorylessBFGS, Scalar
from jaxtr.parts.curvature._self_scaled import SelfScaled

__all__ = [
    "BFGS",
    "Curvature",
    "GaussNewton",
    "GaussNewtonProducts",
    "Hessian",
    "HessianProducts",
    "LimitedMemoryBFGS",
    "MemorylessBFGS",
    "Scalar",
    "Secant",
    "SelfScaled",
]
