"""What the driver asks of a model, with the answers that suit problems with no `eq` or `ineq`."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxtr._linalg.vectors import dot
from jaxtr._problem.problem import Problem
from jaxtr._problem.rounding import is_negligible, is_tiny, too_close_to_tell
from jaxtr._records.algebra import Algebra
from jaxtr._records.iteration import Local, Point, Step, Trial, work
from jaxtr._subproblems.quadratic import Quadratic


@dataclass(frozen=True)
class Model:
    """Evaluates points and proposes steps. A new one must write `init`, `step` and `update`."""

    @property
    def provides(self) -> frozenset[str]:
        """What the quadratic in its `Local` can do: "product", "solve", "norm", "factor"."""
        return frozenset()

    @property
    def sees_saddles(self) -> bool:
        """Whether its steps find negative curvature where the gradient vanishes."""
        return False

    @property
    def algebra(self) -> Algebra:
        """How it holds its curvature, for the printed result."""
        return Algebra.DENSE if "factor" in self.provides else Algebra.UNKNOWN

    @property
    def takes_l1(self) -> bool:
        """Whether it deals with an L1 term itself. If not, each step is within one orthant."""
        return False

    def check(self, problem: Problem) -> None:
        """Raise `ValueError`, with the reason, if the problem is not one that it can take."""

    def init(self, problem: Problem, point: Point) -> Any:
        """The state at the first point."""
        raise NotImplementedError

    def step(
        self,
        state: Any,
        problem: Problem,
        point: Point,
        radius: Callable[[Local], Array],
        stationary: Array,
    ) -> tuple[Step, Any, Array]:
        """Return a step, the new state and the `work` done.

        `stationary` says that the point passes the stopping test but may be a saddle.
        """
        raise NotImplementedError

    def update(self, state: Any, problem: Problem, trial: Trial) -> Any:
        """Learn from a trial, accepted or not."""
        raise NotImplementedError

    def region(self, state: Any) -> Array | float:
        """The semi-axes that the last step's region would have at radius 1, for the history."""
        return 1.0

    def quadratic(
        self, state: Any, problem: Problem, point: Point
    ) -> tuple[Quadratic | None, Array]:
        """The objective's own curvature, if it has that, and the `work` done.

        A matrix may be that of the point before the last step.
        """
        return None, work()

    def evaluate(self, problem: Problem, x: Array) -> tuple[Point, Array]:
        """Return the point at `x`, and the `work` done."""
        return problem.point(x), problem.gradient_work

    def advance(
        self, state: Any, problem: Problem, point: Point, step: Step
    ) -> tuple[Point, Array]:
        """Evaluate the end of a step."""
        return self.evaluate(problem, problem.move(point.x, step.vector))

    def merit(self, point: Point) -> Array:
        """The merit function, whose past values the reference is made from."""
        return point.value

    def allowance(self, state: Any, point: Point, reference: Array) -> Array:
        """How far above the point's merit the reference lies."""
        return reference - point.value

    def decrease(
        self, state: Any, problem: Problem, old: Point, new: Point, step: Step
    ) -> tuple[Array, Step]:
        """Return the fall in merit, and the step with its prediction of it.

        The trapezoid rule on the slopes stays accurate long after the difference of two values
        is all rounding (Hager and Zhang 2005).
        """
        displacement = new.x - old.x
        by_values = old.value - new.value
        by_slopes = -dot(old.grad + new.grad, displacement) / 2
        blurred = too_close_to_tell(problem, old.value, jnp.maximum(abs(by_values), abs(by_slopes)))
        blurred |= (by_values == 0) | is_tiny(problem, old.x, displacement)
        return jnp.where(blurred, by_slopes, by_values), step

    def is_stuck(self, problem: Problem, point: Point, trial: Trial) -> Array:
        """Whether a trial that left the run at `point` shows that it can get no further."""
        return is_negligible(problem, point.x, trial.step.vector)
