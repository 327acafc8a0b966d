"""The default moves, and how a walker adapts the length and the frequency of each kind."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtr._hopping.region import SearchRegion
from jaxtr._problem.problem import Problem
from jaxtr._xla.control import select

# The kinds of move: a step in all variables, a step in a few, and a fresh draw of a few.
KINDS = STEP_ALL, STEP_FEW, DRAW_FEW = np.arange(3, dtype=np.int32)
# A few variables are up to this many neighbours in the flat vector, which often belong together.
FEW = 3
# The first steps, as a share of the region's widths.
FIRST_STEP = 1 / 8
# Step lengths adapt until this share of the hops fall back into the minimum that they left.
FALLING_BACK = 0.3
# The gain of that adaptation falls as `GAIN / turns` (Kesten 1958), down to `LEAST_GAIN`.
GAIN, LEAST_GAIN = 2.0, 0.02
# Where every hop falls back, a step grows only to this many times the region, or the variables.
REACH = 32
# Each kind gets at least `LEAST_SHARE` of the hops, and is judged by about its last `MEMORY`.
LEAST_SHARE, MEMORY = 0.05, 150


class Moves(NamedTuple):
    """What a walker has learnt of its moves. Each field has an entry for each of `KINDS`."""

    steps: Array
    """The step length, as a share of the region's widths."""
    fell_back: Array
    """Whether the last hop of the kind returned to the minimum that it left."""
    turns: Array
    """How often the step length has turned from growing to shrinking, or back."""
    pay: Array
    """A decaying sum of the squared distances by which hops of the kind have led lower."""
    cost: Array
    """A decaying sum of the evaluations that those hops took."""

    @classmethod
    def first(cls, like: Array) -> "Moves":
        """The state before any hop, in the dtype of `like`."""
        zeros = jnp.zeros_like(like, shape=len(KINDS))
        return cls(zeros + FIRST_STEP, zeros > 0, zeros, zeros, zeros)

    def choose(self, uniform: Array) -> Array:
        """Pick a kind by a `uniform` random number, in proportion to its pay per evaluation."""
        rates = self.pay / jnp.maximum(self.cost, 1)
        shares = jnp.where(jnp.sum(rates) > 0, rates / jnp.sum(rates), 1 / len(KINDS))
        shares = LEAST_SHARE + (1 - len(KINDS) * LEAST_SHARE) * shares
        return jnp.sum(jnp.cumsum(shares[:-1]) < uniform, dtype=jnp.int32)

    def after(
        self, kind: Array, fell_back: Array, gained: Array, cost: Array, size: Array
    ) -> "Moves":
        """Learn from a hop. `gained` is how far each variable went if it led lower, in widths.

        The pay is the square of that distance, as in the tuning of a Markov chain (Pasarica and
        Gelman 2010). Small repairs succeed often, but do not find another part of the landscape.
        `size` is that of the variables, in widths too.
        """
        turns = self.turns + ((fell_back != self.fell_back) & (self.cost > 0))
        gain = jnp.maximum(GAIN / (turns + 2), LEAST_GAIN)
        steps = self.steps * jnp.exp(gain * (fell_back.astype(gain.dtype) - FALLING_BACK))
        distance = jnp.sum(jnp.minimum(gained, 1))
        kept = 1 - 1 / MEMORY
        learnt = Moves(
            jnp.minimum(steps, REACH * jnp.maximum(size, 1)),
            fell_back,
            turns,
            kept * self.pay + distance**2,
            kept * self.cost + cost,
        )
        return jax.tree.map(lambda new, old: jnp.where(kind == KINDS, new, old), learnt, self)


def drawn(problem: Problem, region: SearchRegion, uniforms: Array, coin: Array) -> Array:
    """A uniform random point in the region or, if `coin` is below ½, in the finite bounds.

    Only half of the draws use the bounds, since those may be far too wide.
    """
    lower, upper = region.lower, region.upper
    if (bounds := problem.bounds) is not None:
        whole = (coin < 0.5) & jnp.isfinite(bounds[1] - bounds[0])
        lower, upper = select(whole, bounds, (lower, upper))
    return lower + (upper - lower) * uniforms


def moved(
    moves: Moves,
    problem: Problem,
    region: SearchRegion,
    kind: Array,
    x: Array,
    uniforms: Array,
    extras: Array,
) -> Array:
    """`x` after a move of this kind.

    `uniforms` has a random number for each variable. The three `extras` choose how many variables
    count as a few, which those are, and the length of their step or the box of their draw.
    """
    free = region.widths > 0
    count = 1 + jnp.floor(FEW * extras[0] ** 2)
    groups = jnp.floor((jnp.cumsum(free.astype(x.dtype)) - 0.5) / count)
    chosen = (kind == STEP_ALL) | (groups == jnp.floor(extras[1] * (groups[-1] + 1)))
    # One variable's basin may be of any width, so a step in a few has heavy tails.
    few = moves.steps[STEP_FEW] * jnp.sqrt(extras[2] / (1 - extras[2]))
    step = jnp.where(kind == STEP_ALL, moves.steps[STEP_ALL], few) * region.widths
    stepped = x + jnp.where(uniforms < 0.5, -step, step)
    fresh = drawn(problem, region, uniforms, extras[2])
    return jnp.where(chosen, jnp.where(kind == DRAW_FEW, fresh, stepped), x)


def reflected(problem: Problem, x: Array) -> Array:
    """The point, brought within the bounds. Clipping alone would pile the moves up on them."""
    if problem.bounds is None:
        return x
    lower, upper = problem.bounds
    mirrored = jnp.where(x < lower, 2 * lower - x, jnp.where(x > upper, 2 * upper - x, x))
    return jnp.clip(mirrored, lower, upper)
