"""Pictures of many runs."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike
from matplotlib import colormaps
from matplotlib.axes import Axes

from jaxtr._api.report import at_lowest
from jaxtr._api.result import Result
from jaxtr._inputs.layout import Layout
from jaxtr._inputs.leaves import split
from jaxtr._multistart.results import Results
from jaxtr.plot._axes import axes_or_new

FAILED_COLOUR = "black"
LINE_STYLES = ("-", "--", "-.", ":")


def basins(results: Result, starts: Any, ax: Axes | None = None, **grouping: Any) -> Axes:
    """Colour each start of a two-variable batch by the minimum that it reached.

    A star marks each minimum, and a start that did not converge is black.

    Args:
        results: What `multistart`, or `minimize` under `vmap`, returned.
        starts: The starts from which `results` came, in the same order.
        ax: The axes to draw on. By default, those of a new figure.
        **grouping: What counts as the same minimum: the options of `Results.distinct`.
    """
    origins, ends = _as_rows(starts), _as_rows(results.x)
    if origins.shape != ends.shape or origins.shape != (len(results), 2):
        raise ValueError(
            f"basins draws one start of two variables for each of the {len(results)} results, "
            f"but the starts have shape {origins.shape}."
        )
    ax = axes_or_new(ax)
    labels = Results(**vars(results)).labels(**grouping)
    # The dark shades first, so that a few basins differ as much as they can.
    palette = colormaps["tab20"](np.r_[0:20:2, 1:20:2])
    found = labels >= 0
    x, y = origins.T
    # Dots that together cover the axes, but no larger than ordinary markers.
    area = ax.bbox.width * ax.bbox.height * (72 / ax.figure.dpi) ** 2
    dots: dict[str, Any] = {"s": min(4 * area / max(len(labels), 1), 36), "linewidths": 0}
    ax.scatter(x[found], y[found], c=palette[labels[found] % len(palette)], rasterized=True, **dots)
    if not found.all():
        ax.scatter(x[~found], y[~found], c=FAILED_COLOUR, label="not converged", **dots)
        ax.legend(loc="upper right")
    minima = ends[found][np.unique(labels[found], return_index=True)[1]]
    ax.scatter(minima[:, 0], minima[:, 1], marker="*", s=160, c="white", edgecolors="black")
    ax.margins(0)
    ax.set(xlabel="$x_0$", ylabel="$x_1$")
    return ax


def walks(results: Result, ax: Axes | None = None) -> Axes:
    """Draw each walker's lowest value against its evaluations, and mark those that end lowest.

    Args:
        results: What `basin_hopping` returned, or `load` of its checkpoint.
        ax: The axes to draw on. By default, those of a new figure.
    """
    if results.walk is None or np.ndim(results.fun) > 1:
        raise ValueError("walks draws the results of one call of basin_hopping.")
    ax, lowest = axes_or_new(ax), np.atleast_1d(at_lowest(results))
    counts, values = (
        np.column_stack([np.atleast_2d(records), np.atleast_1d(last)])
        for records, last in ((results.walk.nfev, results.nfev), (results.walk.fun, results.fun))
    )
    label = f"{lowest.sum():,} of {lowest.size:,} reached the lowest value found"
    for walker, is_lowest in enumerate(lowest):
        used = counts[walker] > 0
        style: dict[str, Any] = {"color": "C3", "zorder": 3} if is_lowest else {"color": "0.7"}
        if is_lowest and not lowest[:walker].any():
            style["label"] = f"{label}, {values[walker, -1]:.9g}"
        ax.step(counts[walker, used], values[walker, used], where="post", linewidth=1, **style)
    ax.set(xscale="log", xlabel="a walker's evaluations", ylabel="its lowest value")
    if lowest.any():
        ax.legend(loc="upper right", fontsize="small")
    return ax


def performance_profile(costs: Mapping[str, ArrayLike], ax: Axes | None = None) -> Axes:
    """Draw the share of problems that each solver solves within a factor of the best cost.

    This is the profile of Dolan and Moré (2002). At the left edge is how often a solver is the
    best, and at the right edge how many problems it solves.

    Args:
        costs: For each solver, its cost on each problem; `inf` or NaN where it failed.
        ax: The axes to draw on. By default, those of a new figure.
    """
    rows = [np.asarray(cost, float) for cost in costs.values()]
    if len({row.shape for row in rows}) != 1 or rows[0].ndim != 1 or rows[0].size == 0:
        raise ValueError("costs must give each solver one cost for each of the same problems.")
    table = np.where(np.isnan(rows), np.inf, rows)
    if np.any(table < 0):
        raise ValueError("costs must not be negative.")
    solved, best = np.isfinite(table), table.min(axis=0)
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = np.where(table == best, 1, table / best)
    edge = 2 * np.max(ratios[solved & np.isfinite(ratios)], initial=1)

    ax = axes_or_new(ax)
    for index, name in enumerate(costs):
        # Beside a best cost of zero any other is infinitely worse, but it still solved the problem.
        reached = np.sort(np.minimum(ratios[index, solved[index]], edge))
        factors = np.unique([1, *reached, edge])
        shares = np.searchsorted(reached, factors, side="right") / table.shape[1]
        style = LINE_STYLES[index % len(LINE_STYLES)]
        ax.step(factors, shares, where="post", linestyle=style, label=name)
    ax.set_xscale("log", base=2)
    ax.xaxis.set_major_formatter("{x:g}")
    ax.set(xlim=(1, edge), ylim=(0, 1.02))
    ax.set(xlabel="cost, as a multiple of the best", ylabel="share of problems solved")
    ax.legend(loc="lower right", fontsize="small")
    return ax


def _as_rows(batch: Any) -> np.ndarray:
    return np.asarray(jax.vmap(lambda x: Layout(x.merge()).flatten(x.merge()))(split(batch)))
