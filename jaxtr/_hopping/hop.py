"""One hop: a move, and a descent by the driver that ends as soon as its outcome is decided."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxtr._driver.loop import Driver
from jaxtr._driver.state import State
from jaxtr._hopping import moves
from jaxtr._hopping.walker import HopResult, Minimum, Walker, as_key, rounding
from jaxtr._linalg.vectors import dot, finite_or_zero, max_norm, norm
from jaxtr._problem.problem import WarmStart
from jaxtr._records.algebra import Algebra
from jaxtr._records.findings import Reason
from jaxtr._records.iteration import Point
from jaxtr._termination import kkt
from jaxtr._xla.control import select

# A descent's *fall* is its decrease over the last `WINDOW` accepted steps. It is assumed unable to
# decrease by more than `FALLS_LEFT` times that.
WINDOW, FALLS_LEFT = 5, 12
# A descent has settled when its fall is below `SETTLED` times the temperature; or `NEAR_BEST`
# times, if it may reach the lowest value so far.
SETTLED, NEAR_BEST = 0.02, 0.004
# A descent has *fallen back* into the minimum that it left when no variable is further from that
# than this share of the move.
BACK = 0.4
# A target is reached within this share of itself, since it is often copied with nine digits; or
# within what so many roundings of `x` explain, since it is often zero.
TARGET_DIGITS, TARGET_ROUNDINGS = 1e-8, 8
# A quasi-Newton method's first radius is this share of the move. By default it would be as long as
# `x`.
FIRST_RADIUS = 0.3
# A step in all variables is *softened* (Schönborn et al. 2009): turned towards low curvature, where
# low minima tend to lie. A *kick* of this share of it is made first. What is left of that after
# `SOFTENING` steps of descent is stretched to the full length. If less than `REMAINS` is left, no
# direction is soft, and the step stays as it was.
KICK, SOFTENING, REMAINS = 0.1, 3, 1 / 3


class Hop(NamedTuple):
    """A hop under way."""

    state: State
    start: Array
    """Where the descent began."""
    kind: Array
    """The kind of its move, or −1 if it begins a run or came from `propose`."""
    allowance: Array
    """How many temperatures the value may rise: `−log u`, for Metropolis's uniform `u`."""
    softening: Array
    """Whether this is the short descent from a kick, which only softens the move."""
    values: Array
    """The values at the last `WINDOW` accepted steps, the latest first."""
    fall: Array
    fell_back: Array
    is_over: Array


@dataclass(frozen=True, eq=False)
class Hopper:
    """The rules of one walker's hops: how each begins, takes a step, and ends."""

    driver: Driver
    """Runs the descents. Its problem's `start` is the walker's first point."""
    walker: Walker
    target: Array | None
    propose: Callable[[Array, Array], Array] | None
    """The caller's move, `(key data, x) ↦ x`, in the problem's units."""

    def begin(self, last: Hop | None) -> Hop:
        """Make a move and evaluate it. If `last` was a kick, the move is that kick, stretched."""
        problem, origin = self.driver.problem, self.walker.here.x
        x, kind, allowance = self._move()
        softening = (kind == moves.STEP_ALL) & self._is_quasi_newton
        if last is not None:
            rest = last.state.outcome.point.x - origin
            left = norm(rest) / norm(last.start - origin)
            x = jnp.where(last.softening & (left > REMAINS), origin + rest / (left * KICK), x)
            softening &= ~last.softening
        x = jnp.where(softening, origin + KICK * (x - origin), x)
        driver = self._driver_from(x := moves.reflected(problem, x))
        outcome = driver.first()
        if last is not None:
            kick = last.state.outcome
            spent = outcome.work + kick.work
            counted = outcome._replace(nit=kick.nit, naccept=kick.naccept, work=spent)
            outcome = select(last.softening, counted, outcome)
        state = driver.init(outcome)
        if self._is_quasi_newton:
            radius = FIRST_RADIUS * norm(x - origin)
            radius = jnp.where(self.walker.in_a_run & (radius > 0), radius, state.radius.value)
            state = state._replace(radius=state.radius._replace(value=radius))
        values = jnp.full_like(outcome.point.value, jnp.inf, shape=WINDOW)
        is_over = ~state.outcome.iterating
        return Hop(
            state, x, kind, allowance, softening, values, values[0], jnp.array(False), is_over
        )

    def step(self, hop: Hop) -> Hop:
        """Take one trial step of the descent, and decide whether the hop is over."""
        problem, walker = self.driver.problem, self.walker
        state = self._driver_from(hop.start).iterate(hop.state)
        point, outcome = _reached(state), state.outcome
        latest = jnp.concatenate([point.value[None], hop.values[:-1]]), hop.values[-1] - point.value
        advanced = outcome.naccept > hop.state.outcome.naccept
        values, fall = select(advanced, latest, (hop.values, hop.fall))
        fall, origin = jnp.abs(fall), walker.here.x

        away, move = (max_norm(walker.region.in_widths(x - origin)) for x in (point.x, hop.start))
        fell_back = (away < BACK * move) & (point.value >= walker.here.value)
        reachable = point.value - FALLS_LEFT * fall
        share = jnp.where(reachable < walker.best.value, NEAR_BEST, SETTLED)
        tolerance = share * walker.temperature
        tolerance = jnp.where(tolerance > 0, tolerance, problem.eps**0.5 * jnp.abs(point.value))
        settled = (fall <= tolerance) | (reachable > walker.threshold(hop.allowance))
        goal = self._goal(point)
        is_decided = (point.value <= goal) | (settled & (reachable > goal))
        is_decided = fell_back | (is_decided & self._is_sound(state))

        is_over = jnp.where(hop.softening, outcome.nit >= SOFTENING, is_decided)
        return hop._replace(
            state=state,
            values=values,
            fall=fall,
            fell_back=fell_back,
            is_over=is_over | ~outcome.iterating,
        )

    def result(self, hop: Hop) -> HopResult:
        """The result of a hop that is over."""
        problem, outcome, point = self.driver.problem, hop.state.outcome, _reached(hop.state)
        value = finite_or_zero(point.value)
        error = finite_or_zero(outcome.iterating * hop.fall) + rounding(problem, value)
        warm = None
        if problem.rows:
            posed = problem.in_caller_units(point)
            assert posed.multipliers is not None
            barrier = jnp.zeros_like(error) if posed.barrier is None else posed.barrier
            warm = WarmStart(jnp.concatenate(posed.multipliers[:2]), barrier)
        sound = self._is_sound(hop.state)
        minimum = Minimum(point.x, jnp.where(sound, value, jnp.inf), error, warm)
        arrived = sound & (value <= self._goal(point)) & ~hop.fell_back
        # A descent that fell back was stopped too soon for its value to mean anything.
        minimum = select(hop.fell_back, self.walker.here, minimum)
        steps = jnp.stack([outcome.nit, outcome.naccept])
        return HopResult(
            minimum, hop.kind, hop.allowance, hop.fell_back, arrived, steps, outcome.work
        )

    def _move(self) -> tuple[Array, Array, Array]:
        """The next hop's first point, kind of move and allowance.

        The random numbers depend only on the walker's key and the hop's number.
        """
        walker, problem = self.walker, self.driver.problem
        key, theirs = jax.random.split(jax.random.fold_in(as_key(walker.key), walker.walk.hops + 1))
        count = 5 + (problem.size if self.propose is None else 0)
        uniforms = jax.random.uniform(key, (count,), jnp.float32).astype(problem.start.dtype)
        allowance, kind = -jnp.log1p(-uniforms[0]), jnp.int32(-1)
        if self.propose is None:
            region, each = walker.region, uniforms[5:]
            kind = jnp.where(walker.in_a_run, walker.moves.choose(uniforms[1]), kind)
            x = moves.moved(walker.moves, problem, region, kind, walker.here.x, each, uniforms[2:5])
            x = jnp.where(walker.in_a_run, x, moves.drawn(problem, region, each, uniforms[4]))
        else:
            origin = jnp.where(walker.in_a_run, walker.here.x, problem.start)
            x = self.propose(jax.random.key_data(theirs), origin)
        return jnp.where(walker.walk.hops < 0, problem.start, x), kind, allowance

    def _goal(self, point: Point) -> Array | float:
        """The target, raised by the rounding at `point` that could keep it just out of reach."""
        if self.target is None:
            return -jnp.inf
        problem = self.driver.problem
        target = self.target.astype(point.value.dtype) / problem.units.root / problem.units.root
        slopes = jnp.abs(problem.projected(point.x, point.grad))
        in_x = problem.eps * dot(slopes, jnp.maximum(jnp.abs(point.x), problem.floor))
        in_target = TARGET_DIGITS * jnp.abs(target) + rounding(problem, target)
        return target + finite_or_zero(in_target + TARGET_ROUNDINGS * in_x)

    def _driver_from(self, start: Array) -> Driver:
        return replace(self.driver, problem=replace(self.driver.problem, start=start))

    @property
    def _is_quasi_newton(self) -> bool:
        algebra = self.driver.method.model.algebra
        return algebra == Algebra.QUASI_NEWTON and not self.driver.problem.has_constraints

    def _is_sound(self, state: State) -> Array:
        """Whether a descent's point is usable: finite, feasible, and with no sign of divergence."""
        outcome, point = state.outcome, _reached(state)
        sound = outcome.running & point.finite & (outcome.reason != Reason.DIVERGED.value)
        if point.violation is None:
            return sound
        return sound & kkt.is_feasible(self.driver.problem, point)


def _reached(state: State) -> Point:
    """The lowest point of a descent, or under constraints its last."""
    point = state.outcome.point
    return state.progress.best if point.violation is None else point
