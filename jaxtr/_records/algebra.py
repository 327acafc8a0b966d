"""The ways in which a method can hold its curvature."""

import enum


class Algebra(enum.IntEnum):
    """How a method holds its curvature.

    Checkpoints store these numbers. One that lacks them reads as `UNKNOWN`.
    """

    UNKNOWN = 0
    QUASI_NEWTON = 1
    MATRIX_FREE = 2
    DENSE = 3
    SPARSE = 4
    BANDED = 5
