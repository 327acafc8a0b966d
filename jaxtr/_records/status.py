"""How a solve ends."""

import enum


class Status(enum.IntEnum):
    """How a solve ended. `result.status == Status.CONVERGED` works on arrays too."""

    RUNNING = -1
    """A `Solver`, or the search in a checkpoint, has not finished yet."""
    CONVERGED = 0
    """The stopping test holds."""
    MAX_STEPS = 1
    """The step limit came first."""
    STALLED = 2
    """No further progress was possible, at a point that fails the stopping test."""
    NON_FINITE = 3
    """The start has a NaN or infinite value or gradient."""
    UNBOUNDED = 4
    """The objective kept falling while it, or `x`, left the range of the dtype."""
    INFEASIBLE = 5
    """The constraints could not be met."""
    STOPPED = 6
    """The callback asked to stop."""
