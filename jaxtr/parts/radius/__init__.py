"""Rules for the radius of the trust region."""

from jaxtr.parts.radius._adaptive import Adaptive, GradientScaled, Kamandi, ShiGuo, Zhang
from jaxtr.parts.radius._base import Radius
from jaxtr.parts.radius._by_ratio import Classic, Hei, Interpolated

__all__ = [
    "Adaptive",
    "Classic",
    "GradientScaled",
    "Hei",
    "Interpolated",
    "Kamandi",
    "Radius",
    "ShiGuo",
    "Zhang",
]
