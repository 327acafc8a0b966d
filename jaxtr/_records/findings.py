"""Why an iteration stopped, and what stood between its last point and success."""

import enum


class Reason(enum.IntEnum):
    """Why the loop stopped. None of these is a success by itself."""

    NONE = 0
    """The loop is still running."""
    NOT_BEGUN = 1
    """The start is not finite, the bounds cross, or an earlier stage ended the solve."""
    TOLERANCE = 2
    """The first-order conditions hold, to `gtol` or else to rounding."""
    SMALL_STEP = 3
    NO_PROGRESS = 4
    BUDGET = 5
    DIVERGED = 6
    CALLBACK = 7


class Obstacle(enum.IntEnum):
    """What was seen at a point that is not certified."""

    NONE = 0
    ILL_CONDITIONED = 1
    """The slope lies along curvature that the dtype cannot resolve."""
    NEGATIVE_CURVATURE = 2
    KINK = 3
    WRONG_GRADIENT = 4
    NOT_FINITE = 5
    """The objective is not finite just downhill of the point."""
    CONSTRAINTS_UNMET = 6
    INFEASIBLE = 7
    """No move lowers the violation."""
    ABOVE_START = 8
    """The start is feasible, and lower than the point."""
