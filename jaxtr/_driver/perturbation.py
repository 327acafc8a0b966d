"""The objective's slopes at the start, and how they change when the variables are perturbed.

Each variable is perturbed by a share of its size. One that starts at zero has none, so its size is
corrected until it changes the objective as much as the others do: a stochastic equilibration of the
Hessian, by differences.

Near zero, a root, a logarithm or a power makes every size look like the natural one. So a minute
variable whose slope leads away from zero is first multiplied by `GROWTH`, a *leap*, to see whether
the objective still falls there.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxtr._linalg.vectors import dot, finite_or_zero, max_norm, size_or_one, uneven
from jaxtr._problem.problem import Problem
from jaxtr._problem.units import power_of_two
from jaxtr._xla.control import select, while_loop

# The share of its size by which each variable is perturbed.
PERTURBATION = 1e-2
# A correction changes a size by at most `GROWTH`, so that no point is far beyond those that were
# seen to be harmless. One by less than the share `SETTLED` of their sum is not worth a gradient.
GROWTH, SETTLED = 1e3, 0.5
MAX_GRADIENTS = 15


class ScaledGradient(NamedTuple):
    """The objective's value and its gradient, each over the square of `root`."""

    root: Array
    value: Array
    grad: Array


class Perturbed(NamedTuple):
    """What the latest perturbation showed."""

    start: ScaledGradient
    bends: Array
    """How much each slope would change over the whole `move`, over the square of `start.root`."""
    move: Array
    """The size assumed for each variable."""
    falling: Array
    """The variables along which the objective was still falling after a leap."""
    gradients: Array
    """How many gradients have been taken."""

    @property
    def value(self) -> Array:
        return jnp.abs(self.start.value)

    @property
    def slopes(self) -> Array:
        return jnp.abs(self.start.grad)

    @property
    def pull(self) -> Array:
        """The most that one variable's move changes the objective by, to first order."""
        return largest_finite(self.slopes * self.move)

    @property
    def decrease(self) -> Array:
        """About what Newton's step would gain. It is infinite if the objective is linear."""
        return (pull := self.pull) * (pull / largest_finite(self.bends * self.move))


class _SizeSearch(NamedTuple):
    seen: Perturbed
    first: ScaledGradient
    """The value and the gradient at the start, scaled by their own root."""
    move: Array
    leapers: Array
    """The variables that are to leap in the next iteration, in place of a perturbation."""
    unsettled: Array


def perturbed(problem: Problem) -> Perturbed:
    """Perturb the start until the sizes of the variables at zero have settled.

    One loop takes every gradient, so that the objective is compiled once.
    """
    x, zero = problem.start, jnp.zeros_like(problem.start, shape=())
    zeros, none = jnp.zeros_like(x), jnp.zeros_like(x, bool)
    blank, move = ScaledGradient(zero, zero, zeros), jnp.where(x == 0, 1 / GROWTH, jnp.abs(x))
    seen = Perturbed(blank, zeros, zeros, none, jnp.int32(0))
    search = _SizeSearch(seen, blank, move, none, jnp.array(True))
    return while_loop(lambda search: search.unsettled, partial(_iterate, problem), search).seen


def _iterate(problem: Problem, search: _SizeSearch) -> _SizeSearch:
    x, (last, first, move, leapers, _) = problem.start, search
    is_first, is_leap = last.gradients == 0, jnp.any(leapers)
    step = problem.inwards(x, PERTURBATION * uneven(x) * move)
    step = jnp.where(is_first | is_leap, jnp.where(leapers, GROWTH * x, 0), step)
    latest = _scaled_gradient(
        problem, problem.move(x, step), jnp.where(first.value == 0, 0, first.root)
    )
    first = select(is_first, latest, first)

    ratio = first.root / latest.root
    start = ScaledGradient(latest.root, first.value * ratio * ratio, first.grad * ratio * ratio)
    falling = leapers & (latest.value < start.value) & (latest.grad / start.grad > 0.5 / GROWTH)
    bends = jnp.abs(latest.grad - start.grad) / PERTURBATION
    seen = Perturbed(start, bends, move, last.falling | falling, last.gradients + 1)

    onward = jnp.where((x == 0) & ~is_leap, _corrected(problem, seen), move)
    onward = jnp.minimum(onward, box_widths(problem))
    changed = max_norm(jnp.abs(onward - move) / size_or_one(onward + move)) > SETTLED
    unsettled = is_first | is_leap | (changed & (seen.gradients < MAX_GRADIENTS))
    outwards = jnp.sign(x) * problem.projected(x, latest.grad) < 0
    leapers = is_first & outwards & (jnp.abs(x) < problem.eps)
    return _SizeSearch(seen, first, onward, leapers, unsettled)


def _scaled_gradient(problem: Problem, x: Array, least_root: Array) -> ScaledGradient:
    """Evaluate at `x`, with the output brought near 1 before it is squared or pulled back."""
    output, pull_back = jax.vjp(problem.residuals or problem.smooth, x)
    # A smaller seed than this allows could underflow on its way back through the objective.
    most = float(jnp.finfo(x.dtype).max) ** 0.25
    size = max_norm(output) if problem.residuals else jnp.minimum(jnp.sqrt(jnp.abs(output)), most)
    root = power_of_two(size_or_one(jnp.maximum(finite_or_zero(size), least_root)))
    if problem.residuals is None:
        return ScaledGradient(root, output / root / root, pull_back(1 / root / root)[0])
    output /= root
    return ScaledGradient(root, dot(output, output) / 2, pull_back(output / root)[0])


def _corrected(problem: Problem, seen: Perturbed) -> Array:
    """New sizes for the variables at zero. One with neither slope nor curvature yet gets zero."""
    move, slopes = seen.move, seen.slopes
    level = objective_share(problem, seen.value, slopes)
    level = jnp.where(level > 0, level, jnp.fmin(seen.decrease, GROWTH * seen.pull))
    curved = jnp.sqrt(move * (level / seen.bends))
    curved = jnp.where(curved > move / GROWTH, jnp.minimum(curved, GROWTH * move), move / GROWTH)
    without_slope = jnp.minimum(finite_or_zero(level / seen.bends), 1)
    wanted = jnp.where(move > 0, jnp.fmin(level / slopes, curved), without_slope)
    return jnp.where((slopes > 0) | (seen.bends > 0), wanted, 0)


def objective_share(problem: Problem, value: Array, slopes: Array) -> Array:
    """One variable's share of the objective: of its value, or the most that one changes it by."""
    return jnp.maximum(value / problem.size, largest_finite(problem.start * slopes))


def box_widths(problem: Problem) -> Array | float:
    """The width of each variable's box. One that is fixed is sized as if it were free."""
    if problem.bounds is None:
        return jnp.inf
    lower, upper = problem.bounds
    return jnp.where(upper > lower, upper - lower, jnp.inf)


def largest_finite(array: Array) -> Array:
    """The largest magnitude among the entries that are finite."""
    return max_norm(finite_or_zero(array))
