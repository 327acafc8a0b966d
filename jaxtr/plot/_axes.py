"""What every picture shares."""

from matplotlib.axes import Axes


def axes_or_new(ax: Axes | None) -> Axes:
    """The caller's axes, or those of a new figure."""
    if ax is not None:
        return ax
    from matplotlib import pyplot  # It picks a backend, which a caller with axes may not want.

    return pyplot.subplots(layout="constrained")[1]
