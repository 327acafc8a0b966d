"""A model whose step solves an L1 problem in the few variables that are likely to be nonzero.

Those are the ones that already are, and those whose slopes most exceed their weights (Johnson and
Guestrin 2015). A linear model then reads only their columns.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtr._driver.loop import Driver
from jaxtr._driver.stage import Stage
from jaxtr._driver.state import Outcome, State
from jaxtr._linalg.matrices import picked
from jaxtr._linalg.vectors import max_norm, norm
from jaxtr._problem.problem import Problem
from jaxtr._problem.rounding import too_close_to_tell
from jaxtr._records.algebra import Algebra
from jaxtr._records.findings import Reason
from jaxtr._records.iteration import Local, Point, Step, Trial, work
from jaxtr._records.status import Status
from jaxtr._tracing.narrowing import first_places, narrowed
from jaxtr._xla.control import while_loop
from jaxtr._xla.reductions import largest, total
from jaxtr.parts._model import Model

# While variables are still leaving zero, a set gets only so many steps: about twice the cost of
# choosing it.
BRIEF = 16
# A set with more than this share of nonzero variables has too little room for others.
CROWDED = 0.9
# The least score of a set is found to this many bits. A sort would keep the solve from the kernel.
BISECTIONS = 16


class _InnerSolve(NamedTuple):
    """How the solve on one set ended."""

    x: Array
    gain: Array
    """The multiple of the identity that L-BFGS last took for the inverse Hessian, or zero."""
    is_solved: Array
    has_failed: Array


@dataclass(frozen=True)
class WorkingSet(Model):
    """Each step is a solve by `inner`, a stage of L-BFGS, in `size` of the variables."""

    inner: Stage
    size: int

    @property
    def algebra(self) -> Algebra:
        return Algebra.QUASI_NEWTON

    @property
    def takes_l1(self) -> bool:
        return True

    def init(self, problem: Problem, point: Point) -> _InnerSolve:
        return _InnerSolve(point.x, jnp.zeros_like(point.value), jnp.array(False), jnp.array(False))

    def update(self, state: _InnerSolve, problem: Problem, trial: Trial) -> _InnerSolve:
        return state

    def step(
        self,
        state: _InnerSolve,
        problem: Problem,
        point: Point,
        radius: Callable[[Local], Array],
        stationary: Array,
    ) -> tuple[Step, _InnerSolve, Array]:
        places = first_places(_likeliest(problem, point, self.size), self.size)
        small, is_brief = restricted_to(problem, places), _is_leaving_zero(problem, point)
        fits = _count_nonzero(point.x) <= self.size
        steps = fits * jnp.where(is_brief, jnp.int32(BRIEF), self.inner.steps)
        x, grad = picked(point.x, places), picked(point.grad, places)
        first = Point(x, point.value, grad, small.measure(small.projected(x, grad)))
        end = _run(Driver(self.inner, small, steps), first, state.gain)

        last, best = end.outcome.point, end.progress.best
        is_level = too_close_to_tell(small, best.value, last.value - best.value)
        target = point.x.at[places].set(jnp.where(is_level, last.x, best.x))
        is_solved = end.outcome.reason != Reason.BUDGET.value
        has_failed = jnp.where(is_solved, _count_nonzero(target) > CROWDED * self.size, ~is_brief)
        length, no = norm(target - point.x), jnp.array(False)
        step = Step(target - point.x, jnp.ones_like(length), length, length, no, no)
        ended = _InnerSolve(target, end.model.curvature.gain, is_solved, has_failed | ~(length > 0))
        return step, ended, end.outcome.work

    def advance(
        self, state: _InnerSolve, problem: Problem, point: Point, step: Step
    ) -> tuple[Point, Array]:
        new, spent = self.evaluate(problem, state.x)
        return new._replace(extra=state), spent

    def decrease(
        self, state: _InnerSolve, problem: Problem, old: Point, new: Point, step: Step
    ) -> tuple[Array, Step]:
        """The predicted decrease, which accepts the step: the inner solve has judged its own."""
        return step.predicted_decrease, step

    def is_stuck(self, problem: Problem, point: Point, trial: Trial) -> Array:
        """Whether a set is solved and no other variable would join it, or its solve has failed."""
        ended = trial.new.extra
        return (ended.is_solved & ~_is_leaving_zero(problem, point)) | ended.has_failed


def _run(driver: Driver, first: Point, gain: Array) -> State:
    """Iterate to the end. The last set's `gain` spares a search for the first step's length."""
    none = jnp.int32(0)
    state = driver.init(Outcome(first, jnp.int32(Status.RUNNING), none, none, none, work()))
    memory = state.model.curvature
    memory = memory._replace(gain=jnp.where(gain > 0, gain, memory.gain))
    state = state._replace(model=state.model._replace(curvature=memory))
    return while_loop(lambda each: each.outcome.iterating, driver.iterate, state)


def _is_leaving_zero(problem: Problem, point: Point) -> Array:
    """Whether some variable at zero has a slope that exceeds its weight."""
    return max_norm(jnp.where(point.x == 0, problem.projected(point.x, point.grad), 0)) > 0


def restricted_to(problem: Problem, places: Array) -> Problem:
    """The problem in some of its variables, with the others at zero."""
    zeros = jnp.zeros_like(problem.start)
    value = narrowed(problem.value, zeros.at[places].set(1), len(places))

    def own(array: Any) -> Any:
        return picked(array, places) if jnp.ndim(array) else array

    assert problem.bounds is not None
    return Problem(
        lambda x: value(zeros.at[places].set(x, unique_indices=True)),
        own(problem.start),
        problem.eps,
        problem.gtol,
        bounds=(own(problem.bounds[0]), own(problem.bounds[1])),
        units=problem.units._replace(x=own(problem.units.x)),
        l1=own(problem.l1),
    )


def _count_nonzero(x: Array) -> Array:
    return total(jnp.abs(jnp.sign(x)))


def _likeliest(problem: Problem, point: Point, count: int) -> Array:
    """A mask of the working set: all nonzero variables, and the best others up to about `count`."""
    assert problem.l1 is not None
    slopes = jnp.abs(replace(problem, l1=None).projected(point.x, point.grad))
    scores = jnp.where(point.x == 0, slopes - problem.l1, jnp.inf)

    def bisect(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        low, high, bits = carry
        middle = (low + high) / 2
        crowded = _count_nonzero(jnp.maximum(scores - middle, 0)) > count
        return jnp.where(crowded, middle, low), jnp.where(crowded, high, middle), bits + 1

    bracket = -largest(problem.l1), largest(slopes), jnp.int32(0)
    return scores > while_loop(lambda carry: carry[2] < BISECTIONS, bisect, bracket)[1]
