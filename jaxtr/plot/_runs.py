"""Pictures of one run, from its history."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.patches import Ellipse

from jaxtr._api.result import Result
from jaxtr._inputs.layout import Layout
from jaxtr._watching.history import History, StepOutcome
from jaxtr.plot._axes import axes_or_new

REJECTED_COLOUR = "tab:red"
# The points along each axis at which the objective is evaluated, and the levels that are drawn.
GRID_SIZE = 200
CONTOURS = 14


def convergence(
    result: Result,
    ax: Axes | None = None,
    *,
    minimum: float | None = None,
    label: str | None = None,
) -> Axes:
    """Draw the value, its nonmonotone reference and the radius at each step, on a log scale.

    Args:
        result: One run, made with `history=True`.
        ax: The axes to draw on. By default, those of a new figure.
        minimum: What to subtract from the values. By default nothing if all are positive, and
            otherwise the lowest.
        label: Draw only the value, under this name, to compare several runs on the same axes.
    """
    history, ax = _history(result), axes_or_new(ax)
    steps = np.arange(1, len(history.value) + 1)
    if minimum is None:
        minimum = float(np.min(history.value, initial=0))
    excess, reference = (_positive(c - minimum) for c in (history.value, history.reference))
    ax.plot(steps, excess, label=label or "value")
    if label is None:
        ax.plot(steps, reference, "--", linewidth=1, label="reference")
        ax.plot(steps, history.radius, ":", label="radius")
        rejected = history.outcome == StepOutcome.REJECTED
        if rejected.any():
            ax.plot(steps[rejected], excess[rejected], "x", color=REJECTED_COLOUR, label="rejected")
    shift = f" {'−' if minimum > 0 else '+'} {abs(minimum):.6g}" if minimum else ""
    ax.set(yscale="log", xlabel="trial step", ylabel=f"value{shift}")
    ax.locator_params(axis="x", integer=True)
    ax.legend()
    return ax


def path(
    result: Result,
    fun: Callable[..., Any] | None = None,
    args: tuple = (),
    ax: Axes | None = None,
    *,
    regions: bool = True,
    limits: tuple[Any, Any] | None = None,
) -> Axes:
    """Draw the path of a two-variable run, with its trust regions and its rejected steps.

    Args:
        result: One run, made with `history=True`.
        fun: The objective, whose contours go behind the path.
        args: The further arguments of `fun`.
        ax: The axes to draw on. By default, those of a new figure.
        regions: Draw the region of each step. It is an ellipse where the method scales it.
        limits: The corners `(lower, upper)` of the view. By default it fits the path.
    """
    history, layout = _history(result), Layout(result.x)
    answer = np.asarray(layout.flatten(result.x))
    if answer.size != 2:
        raise ValueError(f"path draws two variables, and this result has {answer.size}.")
    origin, trial, semi_axes = map(np.asarray, (history.origin, history.trial, history.semi_axes))
    rejected = history.outcome == StepOutcome.REJECTED
    points = np.concatenate([origin[:1], trial[~rejected]]) if len(origin) else answer[None]
    lower, upper = (np.broadcast_to(side, 2) for side in limits or _view(points, trial[rejected]))

    ax = axes_or_new(ax)
    if fun is not None:
        _contours(ax, lambda x: fun(layout.unflatten(x.astype(layout.dtype)), *args), lower, upper)
    if regions:
        # The first regions, and those near the end, can dwarf the view.
        fits = np.all(semi_axes < 10 * (upper - lower), axis=1)
        for index, (centre, axes) in enumerate(zip(origin[fits], semi_axes[fits], strict=True)):
            name = None if index else "trust region"
            ax.add_patch(Ellipse(centre, *2 * axes, fill=False, color="C0", alpha=0.3, label=name))
    if rejected.any():
        segments = list(np.stack([origin[rejected], trial[rejected]], axis=1))
        ax.add_collection(LineCollection(segments, colors=REJECTED_COLOUR, linewidths=0.8))
        ax.plot(*trial[rejected].T, "x", color=REJECTED_COLOUR, label="rejected")
    ax.plot(*points.T, "o-", color="black", markersize=3.5, linewidth=1.2, label="path")
    ax.plot(*answer, "*", color="gold", markeredgecolor="black", markersize=14, label="answer")
    ax.set(xlim=(lower[0], upper[0]), ylim=(lower[1], upper[1]), xlabel="$x_0$", ylabel="$x_1$")
    ax.legend(fontsize="small")
    return ax


def _history(result: Result) -> History:
    if result.history is None:
        raise ValueError("This result has no history. Solve with history=True.")
    return result.history.trimmed()


def _positive(values: Any) -> np.ndarray:
    return np.where(values > 0, values, np.nan)


def _view(points: np.ndarray, rejected: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A box around the path, and around the rejected points that would not dwarf it."""
    extent = np.ptp(points, axis=0)
    extent = np.where(extent > 0, extent, extent.max() or 1)
    near = np.all(np.abs(rejected - points.mean(axis=0)) < 2 * extent, axis=1)
    points, margin = np.concatenate([points, rejected[near]]), extent / 5
    return points.min(axis=0) - margin, points.max(axis=0) + margin


def _contours(ax: Axes, fun: Callable, lower: np.ndarray, upper: np.ndarray) -> None:
    grid = np.meshgrid(*np.linspace(lower, upper, GRID_SIZE).T)
    output = jax.jit(jax.vmap(fun))(jnp.stack(grid, axis=-1).reshape(-1, 2))
    values = np.ma.masked_invalid(output[0] if isinstance(output, tuple) else output)
    if values.count():
        # Quantiles, denser at the bottom, show a valley whatever the range of the values.
        levels = np.unique(np.quantile(values.compressed(), np.linspace(0.1, 0.97, CONTOURS) ** 2))
        ax.contour(
            *grid,
            values.reshape(grid[0].shape),
            levels,
            colors="0.75",
            linewidths=0.6,
            linestyles="solid",
            zorder=0,
        )
