"""Finite differences of a host function, from points within the bounds."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

Vector = np.ndarray
Bounds = tuple[Vector, Vector]

# A change of this many rounding errors in the value gives a slope of about two digits.
RESOLVED = 100
# A step that changes the value by less is lengthened by this factor, up to the size of `x`.
WIDENING = 4


@dataclass(frozen=True)
class LineRestriction:
    """A function on the line through `x` along `direction`, within the bounds."""

    function: Callable[[Vector], np.ndarray]
    x: Vector
    direction: Vector
    bounds: Bounds

    def slope(self, relative_step: float) -> np.ndarray:
        """The directional derivative, to second order. The step is relative to the size of `x`."""
        return self._stencil(relative_step)[0]

    def resolved_slope(self, relative_step: float, value: np.ndarray, eps: float) -> np.ndarray:
        """`slope`, with the step widened until the change shows above the rounding of `value`."""
        slope, probes = self._stencil(relative_step)
        floor = RESOLVED * eps * np.max(np.abs(value))
        change = np.max(np.abs(probes - value))
        while change < floor and relative_step * WIDENING <= 1:
            relative_step *= WIDENING
            wider, probes = self._stencil(relative_step)
            # What changes on one side alone is the edge of a plateau, and not a slope.
            change = np.min(np.abs(probes - value))
            slope = wider if 0 < change < np.inf else slope
        return slope

    def _at(self, distance: float) -> np.ndarray:
        return self.function(np.clip(self.x + distance * self.direction, *self.bounds))

    def _stencil(self, relative_step: float) -> tuple[np.ndarray, np.ndarray]:
        """The slope, and the values at the two points beside `x` that gave it.

        The difference is central where the bounds leave room, and one-sided elsewhere.
        """
        x, direction, (lower, upper) = self.x, self.direction, self.bounds
        step = ahead = behind = 0.0
        if (moving := direction != 0).any():
            step = relative_step / np.max(np.abs(direction) / np.maximum(np.abs(x), 1))
            limits = np.stack([lower - x, upper - x])[:, moving] / direction[moving]
            behind, ahead = -limits.min(axis=0).max(), limits.max(axis=0).min()
        if 0 < step <= min(ahead, behind):
            probes = np.stack([self._at(step), self._at(-step)])
            return (probes[0] - probes[1]) / (2 * step), probes
        here, room = self.function(x), max(ahead, behind)
        if not room > 0:
            return np.zeros_like(here), np.stack([here, here])
        step = min(step, room / 2) * (1 if ahead > behind else -1)
        probes = np.stack([self._at(step), self._at(2 * step)])
        rise = 4 * (probes[0] - here) - (probes[1] - here)
        # A one-sided difference keeps its rounding error at a minimum, so that much counts as zero.
        lost = np.abs(rise) <= 4 * np.spacing(np.abs(here))
        return np.where(lost, 0, rise / (2 * step)), probes
