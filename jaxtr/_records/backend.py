"""What a solve can run on."""

import enum


class Backend(enum.IntEnum):
    """The back end that ran a solve.

    Checkpoints store these numbers. One that lacks them reads as `UNKNOWN`.
    """

    UNKNOWN = 0
    XLA = 1
    KERNEL = 2
