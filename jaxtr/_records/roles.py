"""What became of each variable in a fit."""

import enum


class Role(enum.IntEnum):
    """The state in which a fit left a variable.

    Checkpoints store these numbers. One that lacks them reads as `FREE`.
    """

    FREE = 0
    FIXED = 1
    ON_BOUND = 2
    UNDETERMINED = 3
