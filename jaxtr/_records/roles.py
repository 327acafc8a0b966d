"""What became of each variable in a fit."""

import enum


class Role(enum.IntEnum):
    """Checkpoints store these numbers. One from before they were kept reads as `FREE`."""

    FREE = 0
    FIXED = 1
    ON_BOUND = 2
    UNDETERMINED = 3
