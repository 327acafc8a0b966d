"""The parts that methods are made of. Each module holds one role: a base class and its choices."""

from jaxtr._records.iteration import Local, Point, Step, Tracked, Trial
from jaxtr.parts import curvature, horizon, radius, reference, rescue, subproblem
from jaxtr.parts._conic import Conic
from jaxtr.parts._method import Method

__all__ = [
    "Conic",
    "Local",
    "Method",
    "Point",
    "Step",
    "Tracked",
    "Trial",
    "curvature",
    "horizon",
    "radius",
    "reference",
    "rescue",
    "subproblem",
]
