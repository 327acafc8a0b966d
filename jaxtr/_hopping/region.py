"""Where a walker searches, as far as the bounds and the spread of all the starts tell."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtr._linalg.vectors import finite_or_zero, size_or_one
from jaxtr._problem.problem import Problem
from jaxtr._problem.units import power_of_two

# By chance alone, the logarithm of a width estimated from `k` starts has a variance of up to `NOISE
# / (k − 1)`. A width that is `STANDS_OUT` deviations from the mean is kept apart from the others,
# however alike those are.
NOISE, STANDS_OUT = 2.0, 3.0
# Widths that differ by more than this factor show the variables' units better than one start does.
UNEVEN = 16


class StartRange(NamedTuple):
    """The least and the greatest finite entries among the starts, in the caller's units."""

    least: Array
    most: Array

    @classmethod
    def of(cls, starts: Array) -> "StartRange":
        """The range of flat starts, one in each row."""
        finite = jnp.isfinite(starts)
        least = jnp.min(starts, axis=0, where=finite, initial=jnp.inf)
        most = jnp.max(starts, axis=0, where=finite, initial=-jnp.inf)
        return cls(finite_or_zero(least), finite_or_zero(most))


class SearchRegion(NamedTuple):
    """The box of fresh draws and the scale of steps. A walker is free to leave it."""

    lower: Array
    """With `upper`, a box around the starts, within the bounds."""
    upper: Array
    widths: Array
    """For each variable, the unit in which steps are measured. It is zero for a fixed one."""

    @classmethod
    def of(cls, problem: Problem, start_range: StartRange, walkers: int) -> "SearchRegion":
        """The region, in the problem's units, that its bounds and so many walkers' starts show."""
        infinite = jnp.full_like(problem.start, jnp.inf)
        lower, upper = problem.bounds or (-infinite, infinite)
        least, most = (jnp.clip(side / problem.units.x, lower, upper) for side in start_range)
        room, centre = upper - lower, (least + most) / 2
        # This is the unbiased estimate of a uniform distribution's width.
        seen = (most - least) * ((walkers + 1) / max(walkers - 1, 1))
        bounded, free = jnp.isfinite(room), room > 0
        widths = jnp.where(seen > 0, seen, jnp.where(bounded, room, 2 * size_or_one(centre)))
        noise = jnp.where(bounded & (seen == 0), 0, NOISE / max(walkers - 1, 1))
        widths = _shrunk(widths, noise, free)
        half = jnp.maximum(seen, widths) / 2
        return cls(
            jnp.maximum(centre - half, lower),
            jnp.minimum(centre + half, upper),
            jnp.minimum(widths, jnp.maximum(room, 0)),
        )

    def balanced(self) -> tuple["SearchRegion", Array]:
        """The region in units that make very uneven widths alike, and those units."""
        free = self.widths > 0
        narrowest = jnp.min(self.widths, where=free, initial=jnp.inf)
        is_uneven = jnp.max(self.widths) > UNEVEN * narrowest
        shares = jnp.exp(_offsets(self.widths, free)[1])
        units = jnp.where(is_uneven & free, power_of_two(2**0.5 * shares), 1)
        return SearchRegion(*(side / units for side in self)), units

    def in_widths(self, vector: Array) -> Array:
        """The size of each entry, as a share of its variable's width."""
        return jnp.where(self.widths > 0, jnp.abs(vector) / self.widths, 0)


def _shrunk(widths: Array, noise: Array, free: Array) -> Array:
    """Shrink the widths towards their mean, as far as chance explains (James and Stein 1961)."""
    centre, offsets = _offsets(widths, free)
    variance = jnp.maximum(jnp.mean(offsets**2, where=free), (offsets / STANDS_OUT) ** 2)
    trust = jnp.where(variance > noise, 1 - noise / variance, 0)
    return jnp.where(free, jnp.exp(centre + trust * offsets), 0)


def _offsets(widths: Array, free: Array) -> tuple[Array, Array]:
    """The mean of the logarithms of the free variables' widths, and each one's offset from it."""
    centre = finite_or_zero(jnp.mean(jnp.log(widths), where=free))
    return centre, jnp.log(widths) - centre
