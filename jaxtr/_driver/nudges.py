"""The objective's slopes at the start, and how they change when the variables are nudged.

Each variable is nudged by a share of its size. One that starts at zero has none, so its size is
corrected until it changes the objective as much as the others do: a stochastic equilibration of the
Hessian (Bradley and Murray 2011), by differences.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxtr._linalg.vectors import dot, finite_or_zero, max_norm, size_or_one, uneven
from jaxtr._problem.problem import Problem
from jaxtr._problem.units import power_of_two
from jaxtr._xla.control import select, while_loop

NUDGE = 1e-2
# A correction changes a size by at most `GROWTH`, so that no point is far beyond those that were
# seen to be harmless. One by less than the share `SETTLED` of their sum is not worth a gradient.
GROWTH, SETTLED = 1e3, 0.5
MAX_GRADIENTS = 14


class Look(NamedTuple):
    """The size of the objective and its gradient, each over the square of `root`."""

    root: Array
    value: Array
    grad: Array


class Nudged(NamedTuple):
    """What the last nudge showed."""

    start: Look
    bends: Array
    """How much each slope would change over the whole `move`, over the square of `start.root`."""
    move: Array
    gradients: Array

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


def nudged(problem: Problem) -> Nudged:
    """One loop takes every gradient, so that the objective is compiled once."""
    x = problem.start

    def turn(carry: tuple[Nudged, Look, Array, Array]) -> tuple[Nudged, Look, Array, Array]:
        last, first, move, _ = carry
        is_first = last.gradients == 0
        step = jnp.where(is_first, 0, NUDGE * uneven(x) * move)
        if (box := problem.box(x)) is not None:
            step = jnp.where(box.inside(step), step, -step)
        look = _look(problem, problem.move(x, step), jnp.where(first.value > 0, first.root, 0))
        first = select(is_first, look, first)
        ratio = first.root / look.root
        start = Look(look.root, first.value * ratio * ratio, first.grad * ratio * ratio)
        seen = Nudged(start, jnp.abs(look.grad - start.grad) / NUDGE, move, last.gradients + 1)
        onward = jnp.minimum(jnp.where(x == 0, _corrected(problem, seen), move), room(problem))
        unsettled = max_norm(jnp.abs(onward - move) / size_or_one(onward + move)) > SETTLED
        return seen, first, onward, is_first | (unsettled & (seen.gradients < MAX_GRADIENTS))

    zero, zeros = jnp.zeros_like(x, shape=()), jnp.zeros_like(x)
    blank, move = Look(zero, zero, zeros), jnp.where(x == 0, 1 / GROWTH, jnp.abs(x))
    carry = Nudged(blank, zeros, zeros, jnp.int32(0)), blank, move, jnp.array(True)
    return while_loop(lambda carry: carry[3], turn, carry)[0]


def _look(problem: Problem, x: Array, least_root: Array) -> Look:
    """The output is brought near 1 before anything is squared or pulled back."""
    output, pull_back = jax.vjp(problem.residuals or problem.value, x)
    # A smaller seed than this allows could underflow on its way back through the objective.
    most = float(jnp.finfo(x.dtype).max) ** 0.25
    size = max_norm(output) if problem.residuals else jnp.minimum(jnp.sqrt(jnp.abs(output)), most)
    root = power_of_two(size_or_one(jnp.maximum(finite_or_zero(size), least_root)))
    if problem.residuals is None:
        return Look(root, jnp.abs(output) / root / root, pull_back(1 / root / root)[0])
    output /= root
    return Look(root, dot(output, output) / 2, pull_back(output / root)[0])


def _corrected(problem: Problem, seen: Nudged) -> Array:
    """The sizes of the variables at zero. One with no slope waits for the others to give it one."""
    move, slopes = seen.move, seen.slopes
    level = share(problem, seen.start.value, slopes)
    level = jnp.where(level > 0, level, jnp.fmin(seen.decrease, GROWTH * seen.pull))
    curved = jnp.sqrt(move * (level / seen.bends))
    curved = jnp.where(curved > move / GROWTH, jnp.minimum(curved, GROWTH * move), move / GROWTH)
    woken = jnp.minimum(finite_or_zero(level / seen.bends), 1)
    wanted = jnp.where(move > 0, jnp.fmin(level / slopes, curved), woken)
    return jnp.where((slopes > 0) | (seen.bends > 0), wanted, 0)


def share(problem: Problem, value: Array, slopes: Array) -> Array:
    """One variable's share of the objective: of its value, or the most that one changes it by."""
    return jnp.maximum(value / problem.size, largest_finite(problem.start * slopes))


def room(problem: Problem) -> Array | float:
    """The width of each variable's box. One that is fixed is sized as if it were free."""
    if problem.bounds is None:
        return jnp.inf
    lower, upper = problem.bounds
    return jnp.where(upper > lower, upper - lower, jnp.inf)


def largest_finite(array: Array) -> Array:
    """The largest magnitude among the entries that are finite."""
    return max_norm(finite_or_zero(array))
