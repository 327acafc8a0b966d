"""A walker between two hops, and the rules by which it goes on (Wales and Doye 1997).

A walk is a series of *runs*. Each begins *warm*, with Metropolis's test; turns *cold*, accepting
only lower minima; and ends when it has stopped finding them. The next begins at a fresh point.

The names of the fields of a `Walker`, and of its parts, are the keys of a stored checkpoint.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxtr._hopping.moves import Moves
from jaxtr._hopping.region import SearchRegion
from jaxtr._linalg.vectors import max_norm
from jaxtr._problem.problem import Problem, WarmStart
from jaxtr._problem.units import Units
from jaxtr._records.iteration import work
from jaxtr._records.walk import Walk
from jaxtr._xla.control import select

# A *rise* is how far a hop led uphill. After each `BLOCK` rises, the logarithm of the temperature
# moves by `WEIGHT` towards that of half the least of them. A warm run then accepts about a tenth.
BLOCK, WEIGHT = 5, 0.25
# The temperature is at once cut to this many times any rise, since the first rise may be huge.
HOTTEST = 10
# A run may go `PATIENCE` hops with no new low, plus `GROWING_PATIENCE` times the walk's hops so
# far, so that a long walk tries ever longer runs. It is warm for `WARM` times as many.
PATIENCE, GROWING_PATIENCE, WARM = 50, 0.05, 2
# Two values are those of one minimum if they are within this many times their errors.
MARGIN = 2


class Minimum(NamedTuple):
    """The end of a descent. Its value is infinite if the descent failed."""

    x: Array
    value: Array
    error: Array
    """Roughly how far the value is above that of the true minimum."""
    warm_start: WarmStart | None
    """Under constraints, the multipliers and the barrier's weight, in the caller's units."""


class HopResult(NamedTuple):
    """Where a hop ended, and what it cost."""

    minimum: Minimum
    kind: Array
    """The kind of its move, or −1 if it began a run or came from `propose`."""
    allowance: Array
    """By how many temperatures the value may rise, and the hop still be accepted."""
    fell_back: Array
    """Whether the descent was seen to return to the minimum that it left."""
    arrived: Array
    """Whether the hop reached the target."""
    steps: Array
    work: Array


class Walker(NamedTuple):
    """All that a walk needs to go on. Points and values are in its `units`."""

    key: Array
    """The data of a Threefry key. Each hop folds its own number into it."""
    units: Units | None
    region: SearchRegion
    moves: Moves
    here: Minimum
    """The current minimum. Its value is infinite until a run has begun."""
    best: Minimum
    temperature: Array
    """Zero until a hop has led higher."""
    rises: Array
    """How many hops have led higher."""
    least_rise: Array
    """The least rise in the current block."""
    low: Array
    """The lowest value of the current run."""
    age: Array
    """The hops of the current run."""
    idle: Array
    """The hops since the run last found a value clearly below `low`."""
    steps: Array
    """The descents' trial steps, and their accepted steps."""
    work: Array
    """The evaluations of values, gradients and Hessian products."""
    walk: Walk
    going: Array
    """Whether the walker has hops left to make."""
    arrived: Array
    """Whether the walker has reached the target."""

    @classmethod
    def first(
        cls, problem: Problem, units: Units | None, region: SearchRegion, key: Array
    ) -> "Walker":
        """A walker at the problem's start, which has not been evaluated yet."""
        zero, none = jnp.zeros_like(problem.start, shape=()), jnp.int32(0)
        warm: Any = WarmStart(jnp.zeros_like(zero, shape=problem.rows), zero)
        start = Minimum(problem.start, zero + jnp.inf, zero, warm if problem.rows else None)
        return cls(
            key=key,
            units=units,
            region=region,
            moves=Moves.first(zero),
            here=start,
            best=start,
            temperature=zero,
            rises=none,
            least_rise=start.value,
            low=start.value,
            age=none,
            idle=none,
            steps=jnp.zeros(2, jnp.int32),
            work=work(),
            walk=Walk.blank(zero),
            going=jnp.array(True),
            arrived=jnp.array(False),
        )

    @property
    def in_a_run(self) -> Array:
        return self.here.value < jnp.inf

    @property
    def patience(self) -> Array:
        return PATIENCE + GROWING_PATIENCE * self.walk.hops.astype(self.low.dtype)

    def threshold(self, allowance: Array) -> Array:
        """The value below which a hop is accepted. Known beforehand, it can cut a descent short."""
        warm = self.age < WARM * self.patience
        return self.here.value + jnp.where(warm, self.temperature * allowance, 0)

    def after(self, problem: Problem, hop: HopResult, hops: Array) -> "Walker":
        """Accept or reject a hop, and learn from it."""
        new, here, is_hop = hop.minimum, self.here, self.walk.hops >= 0
        failed, rise = ~(new.value < jnp.inf), new.value - here.value
        same = hop.fell_back | (jnp.abs(rise) <= MARGIN * (new.error + here.error))
        accepted = ~same & (new.value < self.threshold(hop.allowance))
        surely_below = new.value + MARGIN * new.error
        has_gained = self.in_a_run & ~same & (rise < 0)
        gained = jnp.where(has_gained, self.region.in_widths(new.x - here.x), 0)
        size = max_norm(self.region.in_widths(jnp.maximum(jnp.abs(self.best.x), 1)))
        arrived = hop.arrived
        is_record = arrived | (new.value + rounding(problem, new.value) < self.best.value)

        spent, walk = self.work + hop.work, self.walk
        walk = walk._replace(
            hops=walk.hops + 1,
            accepted=walk.accepted + (is_hop & accepted),
            failed=walk.failed + (is_hop & failed),
        ).with_record(is_record, spent[0], problem.units.value(new.value))
        walker = self._replace(
            moves=self.moves.after(hop.kind, same, gained, hop.work[0], size),
            here=select(accepted | (surely_below < here.value), new, here),
            best=select(is_record, new, self.best),
            low=jnp.minimum(new.value, self.low),
            age=self.age + 1,
            idle=jnp.where(surely_below < self.low, 0, self.idle + 1),
            steps=self.steps + hop.steps,
            work=spent,
            walk=walk,
            going=(walk.hops < hops) & ~arrived,
            arrived=arrived,
        )
        return walker._adapt_temperature(~same & ~failed & (rise > 0), rise)._restart_if_stalled()

    def _adapt_temperature(self, has_risen: Array, rise: Array) -> "Walker":
        """Adapt the temperature to a rise. Even in a cold run, it sets the descents' tolerance."""
        rises, least = self.rises + 1, jnp.minimum(self.least_rise, rise)
        temperature = jnp.where(rises > 1, jnp.minimum(self.temperature, HOTTEST * rise), rise / 2)
        is_due = rises % BLOCK == 0
        adapted = temperature * (least / 2 / temperature) ** WEIGHT
        warmed = self._replace(
            temperature=jnp.where(is_due, adapted, temperature),
            rises=rises,
            least_rise=jnp.where(is_due, jnp.inf, least),
        )
        return select(has_risen, warmed, self)

    def _restart_if_stalled(self) -> "Walker":
        """End the run if it has been idle beyond its patience, and for over half of its hops."""
        over = (self.idle > self.patience) & (2 * self.idle > self.age)
        return self._replace(
            here=self.here._replace(value=jnp.where(over, jnp.inf, self.here.value)),
            low=jnp.where(over, jnp.inf, self.low),
            age=jnp.where(over, 0, self.age),
            idle=jnp.where(over, 0, self.idle),
        )


def rounding(problem: Problem, value: Array) -> Array:
    """The error in a value that rounding alone may cause."""
    return 8 * problem.eps * jnp.abs(value)


def as_key(key_data: Array) -> Array:
    """A Threefry key from its data, which is kept as plain integers that a checkpoint can hold."""
    return jax.random.wrap_key_data(key_data, impl="threefry2x32")
