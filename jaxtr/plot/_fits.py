"""The picture of a fit."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jaxtr._api.intervals import quantile
from jaxtr._fitting.fit import Fit
from jaxtr._inputs.leaves import is_array
from jaxtr.plot._axes import axes_or_new

# Enough for the curve to look smooth between few points.
CURVE_POINTS = 400
# As a share of the height of the main axes.
RESIDUALS_HEIGHT = 0.25
DOTS: dict[str, Any] = {"marker": "o", "markersize": 3, "linestyle": "none"}


def fit(fit: Fit, ax: Axes | None = None, *, level: float = 0.95) -> Axes:
    """Draw the data, the fitted curve with its confidence band, and the residuals beneath.

    With several curves or independent variables, the points are drawn in their order. Of complex
    data, the real and the imaginary parts are both drawn.

    Args:
        fit: What `curve_fit` returned; for a batch, one `member` of it.
        ax: The axes to draw on. The residuals go beneath them, as `ax.child_axes[-1]`.
        level: The probability that the band covers the true curve, at each point.
    """
    if not isinstance(fit, Fit):
        raise TypeError(f"fit must be what curve_fit returned, not {type(fit).__name__}.")
    if np.ndim(fit.status):
        raise ValueError("fit is a batch. Pick one curve's, as in fit.member(0).")
    width, (data, _) = quantile(fit.result, level), fit._setup.inputs.merge()
    y = np.ravel(data.y)
    kept = np.ones(y.size, bool) if data.kept is None else np.ravel(data.kept)
    sigma = None if data.sigma is None else np.ravel(data.sigma)[kept]
    along_x = (
        is_array(data.x) and data.x.shape == data.y.shape == y.shape and data.x.dtype.kind == "f"
    )
    x = np.asarray(data.x) if along_x else np.arange(y.size)
    joint, predicted = fit._setup.model.joint, fit.predict()
    if joint is not None:
        predicted = joint.joined("fit", predicted[0]), joint.joined("fit", predicted[1])
    fitted, errors = (np.broadcast_to(part, data.y.shape).ravel() for part in predicted)
    grid, curve = x, fitted
    if along_x and (fine := _on_fine_grid(fit, x[kept], fitted[kept])) is not None:
        grid, curve, errors = fine
    order = np.argsort(grid)
    grid, curve, band = grid[order], curve[order], width * errors[order]

    ax = axes_or_new(ax)
    below = _lower_panel(ax)
    parts: dict[str, Any] = {", real": np.real, ", imaginary": np.imag}
    for name, part in (parts if np.iscomplexobj(y) else {"": np.real}).items():
        (line,) = ax.plot(grid, part(curve), label=f"fit{name}")
        colour = line.get_color()
        label = f"{100 * level:.3g}% band{name}"
        ax.fill_between(
            grid,
            part(curve) - band,
            part(curve) + band,
            color=colour,
            alpha=0.25,
            linewidth=0,
            label=label,
        )
        ink = colour if name else "0.2"
        ax.errorbar(
            x[kept], part(y)[kept], sigma, color=ink, elinewidth=0.7, label=f"data{name}", **DOTS
        )
        below.plot(
            x[kept], part(y - fitted)[kept] / (1 if sigma is None else sigma), color=ink, **DOTS
        )
    below.axhline(0, color="0.5", linewidth=0.8)
    below.set(
        xlabel="x" if along_x else "point", ylabel="residual" + ("" if sigma is None else " / σ")
    )
    ax.legend()
    return ax


def _on_fine_grid(fit: Fit, x: np.ndarray, fitted: np.ndarray) -> tuple | None:
    """A fine grid of `x`, with the curve and its standard errors there.

    It is `None` if the model's value at a point depends on the other points, as a convolution's
    does.
    """
    ordered = np.sort(x[np.isfinite(x)])
    # Between neighbours, so that points which span decades are followed at both ends.
    places = np.linspace(0, ordered.size - 1, CURVE_POINTS)
    grid = np.concatenate([np.interp(places, np.arange(ordered.size), ordered).astype(x.dtype), x])
    order = np.argsort(grid)
    try:
        curve, errors = (np.broadcast_to(part, grid.shape) for part in fit.predict(grid[order]))
    except (TypeError, ValueError):
        return None
    again = curve[np.argsort(order)[CURVE_POINTS:]]
    same = np.allclose(again, fitted, rtol=1e-5, atol=1e-5 * np.ptp(np.abs(fitted)))
    return (grid[order], curve, errors) if same else None


def _lower_panel(ax: Axes) -> Axes:
    """Axes for the residuals, beneath `ax`, that a constrained layout makes room for."""
    below = ax.inset_axes((0, -RESIDUALS_HEIGHT - 0.04, 1, RESIDUALS_HEIGHT), sharex=ax)
    ax.tick_params(labelbottom=False)
    return below
