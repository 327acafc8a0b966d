"""Second chances for a step that the ratio test rejects."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtr._linalg.vectors import dot, norm
from jaxtr._problem.problem import Problem
from jaxtr._records.iteration import Point, Step, Trial
from jaxtr._xla.control import optimisation_barrier, select
from jaxtr.parts._parameters import check_counts, check_ranges

__all__ = ["Backtracking", "BarzilaiBorwein", "GradientFilter", "Rescue"]


@dataclass(frozen=True)
class Rescue:
    """No rescue: a rejected step shrinks the region. Other rescues extend this one.

    A rescue has no loop of its own. To try another point, it keeps a step in its state and
    returns it from `pending`; the driver evaluates that in its next iteration.
    """

    def init(self, problem: Problem, point: Point) -> Any:
        """The state at the first point."""
        return ()

    def review(self, state: Any, trial: Trial) -> tuple[Array, Any]:
        """Return the last word on whether a trial is accepted, and the new state.

        A point that is not finite is refused whatever is returned.
        """
        return trial.accepted, state

    def pending(self, state: Any) -> tuple[Array, Step] | None:
        """Return whether to try a step of its own next, and that step; `None` if it never does."""
        return None


def _refuse_constraints(rescue: Rescue, problem: Problem) -> None:
    if problem.has_constraints:
        raise ValueError(
            f"method: {type(rescue).__name__} judges points by the objective alone, so it cannot "
            "take eq or ineq. Keep the method's own rescue."
        )


class _Filter(NamedTuple):
    entries: Array
    """The magnitudes of one stored gradient in each row."""
    norms: Array
    """Infinite for an empty row."""
    ceiling: Array


@dataclass(frozen=True)
class GradientFilter(Rescue):
    """Take a rejected point if its gradient is new (Gould, Sainvitu and Toint 2005).

    For every stored gradient `l`, some entry must have `|g₊ⱼ| ≤ |lⱼ| − γ ‖l‖`. The gradient is
    then stored, and those that it dominates are dropped.

    Attributes:
        capacity: How many gradients are kept. When it is full, the largest makes way.
        margin: `γ` is the smaller of this and `1 / (2√n)`.
        ceiling: Refuse a point that is higher than the start.
    """

    capacity: int = 50
    margin: float = 0.001
    ceiling: bool = True

    def __post_init__(self) -> None:
        check_counts(self, "capacity")
        check_ranges(self, margin="(0, 1)")

    def init(self, problem: Problem, point: Point) -> _Filter:
        _refuse_constraints(self, problem)
        empty = jnp.full((self.capacity, point.x.size), jnp.inf, point.x.dtype)
        ceiling = point.value if self.ceiling else jnp.full_like(point.value, jnp.inf)
        return _Filter(empty, empty[:, 0], ceiling)

    def review(self, state: _Filter, trial: Trial) -> tuple[Array, _Filter]:
        admitted, state = self.offer(state, trial.new, ~trial.accepted)
        return trial.accepted | admitted, state

    def offer(self, state: _Filter, point: Point, wanted: Array) -> tuple[Array, _Filter]:
        """Return whether a point is `wanted` and acceptable, and the filter with it if so."""
        entry, empty = jnp.abs(point.grad), state.norms == jnp.inf
        margin = min(self.margin, 0.5 / entry.size**0.5)
        gains = state.entries - entry
        novel = jnp.all(empty | (jnp.max(gains, axis=1) >= margin * state.norms))
        admitted = optimisation_barrier(
            wanted & novel & point.finite & (point.value <= state.ceiling)
        )
        norms = jnp.where(admitted & (jnp.min(gains, axis=1) >= 0), jnp.inf, state.norms)
        slot = optimisation_barrier(admitted & (jnp.arange(self.capacity) == jnp.argmax(norms)))
        entries = jnp.where(slot[:, None], entry, state.entries)
        return admitted, _Filter(entries, jnp.where(slot, norm(entry), norms), state.ceiling)


class _LineSearch(NamedTuple):
    active: Array
    step: Step
    proposals: Array
    """How many steps of its own the search has proposed."""


def _idle(point: Point) -> _LineSearch:
    zero, no = jnp.zeros_like(point.value), jnp.array(False)
    return _LineSearch(no, Step(jnp.zeros_like(point.x), zero, zero, zero, no, no), jnp.int32(0))


@dataclass(frozen=True)
class Backtracking(Rescue):
    """Shorten a rejected step until `f(x + αs) ≤ reference + σ α gᵀs` (Armijo 1966).

    Attributes:
        shrink: The factor on `α` after each failure.
        sufficient: `σ`, the share of the slope's decrease that a step must gain.
        max_steps: After this many failures the step counts as rejected.
    """

    shrink: float = 0.5
    sufficient: float = 1e-4
    max_steps: int = 60

    def __post_init__(self) -> None:
        check_ranges(self, shrink="(0, 1)", sufficient="(0, 1)")
        check_counts(self, "max_steps")

    def init(self, problem: Problem, point: Point) -> _LineSearch:
        _refuse_constraints(self, problem)
        return _idle(point)

    def review(self, state: _LineSearch, trial: Trial) -> tuple[Array, _LineSearch]:
        step = trial.step
        slope = dot(trial.old.grad, step.vector)
        armijo = trial.allowance + trial.decrease >= -self.sufficient * slope
        accepted = jnp.where(trial.rescued, armijo, trial.accepted)
        count = jnp.where(trial.rescued, state.proposals, 0) + 1
        shorter = step._replace(
            vector=self.shrink * step.vector,
            predicted_decrease=self.shrink * step.predicted_decrease,
            length=self.shrink * step.length,
            on_boundary=jnp.array(False),
        )
        active = ~accepted & (slope < 0) & (count <= self.max_steps)
        return accepted, _LineSearch(active, shorter, count)

    def pending(self, state: _LineSearch) -> tuple[Array, Step]:
        return state.active, state.step


class _BBState(NamedTuple):
    filter: _Filter
    search: _LineSearch
    """Holds the next step, whether that is a gradient step or a backtrack."""
    backtracking: Array
    first: Step
    """The model's step `d`."""
    offset: Array
    """Where the latest point lies from `x`."""
    grad: Array
    """The gradient at the latest point."""
    farthest: Array


@dataclass(frozen=True)
class BarzilaiBorwein(Rescue):
    """The outer step of Saeidian and Arzani (2022), which sets a second test after the ratio's.

    From `y¹ = x + d` it goes on by `yⁱ⁺¹ = yⁱ − α ∇f(yⁱ)`, with `α = sᵀy / yᵀy`. It takes the
    first point that the filter accepts, or that has `f(yⁱ) ≤ reference − σ maxₕ ‖yʰ − x‖`. If
    there is none, it backtracks along `d`. A `d` that fails the ratio test is just rejected.

    Attributes:
        points: How many points to try, `y¹` included.
        sufficient: `σ`, the decrease that is asked for each unit of distance.
        filter: The filter, which takes `capacity` vectors of memory.
        backtracking: The last resort, which starts from the whole of `d`.
    """

    points: int = 3
    sufficient: float = 1e-4
    filter: GradientFilter = GradientFilter(capacity=5)
    backtracking: Backtracking = Backtracking()

    def __post_init__(self) -> None:
        check_counts(self, "points")
        check_ranges(self, sufficient="(0, inf)")

    def init(self, problem: Problem, point: Point) -> _BBState:
        _refuse_constraints(self, problem)
        idle, stored = _idle(point), self.filter.init(problem, point)
        return _BBState(stored, idle, idle.active, idle.step, point.x, point.x, idle.step.length)

    def review(self, state: _BBState, trial: Trial) -> tuple[Array, _BBState]:
        new, offset, later = trial.new, trial.displacement, trial.rescued
        backtracking = later & state.backtracking
        candidate = jnp.where(later, ~backtracking, trial.accepted)
        farthest = jnp.maximum(jnp.where(later, state.farthest, 0), norm(offset))
        admitted, stored = self.filter.offer(state.filter, new, candidate)
        lower = trial.allowance + trial.decrease >= self.sufficient * farthest
        accepted = candidate & (admitted | lower)

        first = select(later, state.first, trial.step)
        move = offset - jnp.where(later, state.offset, 0)
        change = new.grad - jnp.where(later, state.grad, trial.old.grad)
        length = dot(move, change) / dot(change, change)
        count = jnp.where(later, state.search.proposals, 0) + 1
        onward = optimisation_barrier(
            candidate & (count < self.points) & (length > 0) & (length < jnp.inf)
        )
        vector = offset - length * new.grad
        stretch = norm(vector) / norm(first.vector)
        further = first._replace(vector=vector, length=stretch * first.length)
        search = _LineSearch(candidate & ~accepted, select(onward, further, first), onward * count)

        armijo, shorter = self.backtracking.review(state.search, trial)
        accepted, search = select(backtracking, (armijo, shorter), (accepted, search))
        return accepted, _BBState(stored, search, ~onward, first, offset, new.grad, farthest)

    def pending(self, state: _BBState) -> tuple[Array, Step]:
        return self.backtracking.pending(state.search)
