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
from jaxtr._records.status import Status
from jaxtr.parts._verdict import explained_by_rounding


@dataclass(frozen=True)
class Model:
    """Evaluates points, proposes steps and says what counts as progress."""

    @property
    def provides(self) -> frozenset[str]:
        """What the quadratic in its `Local` can do: "product", "solve", "norm", "factor"."""
        return frozenset()

    @property
    def sees_saddles(self) -> bool:
        """Whether its steps find negative curvature where the gradient vanishes."""
        return False

    @property
    def counts_products(self) -> bool:
        """Whether each product with its quadratic is a pass through the objective."""
        return False

    @property
    def algebra(self) -> Algebra:
        """How it holds its curvature, for the printed result."""
        return Algebra.DENSE if "factor" in self.provides else Algebra.UNKNOWN

    def check(self, problem: Problem) -> None:
        """Raise `ValueError`, with the reason, if the problem is not one that it can take."""

    def for_second_try(self) -> "Model":
        """The model whose `init` begins a run that starts over. This one takes the steps."""
        return self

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

    def is_outmatched(self, state: Any) -> Array | bool:
        """Whether it has seen that a factorisation would do far better than its products."""
        return False

    def region(self, state: Any) -> Array | float:
        """The semi-axes that the last step's region would have at radius 1, for the history."""
        return 1.0

    def effects(self, state: Any) -> Array | None:
        """The length of each column of the residuals' Jacobian at the last step, if it knows."""
        return None

    def evaluate(self, problem: Problem, x: Array) -> tuple[Point, Array]:
        """Return the point at `x`, and the `work` done."""
        value, grad = problem.value_and_grad(x)
        point = Point(x, value, grad, problem.measure(problem.projected(x, grad)))
        return point, work(problem.values_per_gradient, 1)

    def advance(
        self, state: Any, problem: Problem, point: Point, step: Step
    ) -> tuple[Point, Array]:
        """Evaluate the end of a step."""
        return self.evaluate(problem, problem.move(point.x, step.vector))

    def merit(self, point: Point) -> Array:
        """What the reference keeps track of."""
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

    def is_better(self, problem: Problem, point: Point, best: Point) -> Array:
        """Whether `point` is the one to return, should the run end short of convergence."""
        return point.value <= best.value

    def resolution(self, problem: Problem, point: Point) -> Array:
        """A change in value too small to be progress: by default, that of rounding `x`."""
        slopes = problem.projected(point.x, point.grad)
        return problem.eps * dot(jnp.abs(slopes), jnp.abs(point.x))

    def has_converged(self, problem: Problem, point: Point) -> Array:
        """The stopping test. With no `gtol`, a run mostly goes on until `verdict` is asked."""
        gtol = 0 if problem.gtol is None else problem.gtol
        small = point.optimality <= gtol
        return small if point.violation is None else small & (point.violation <= gtol)

    def is_stuck(self, problem: Problem, point: Point, trial: Trial) -> Array:
        """Whether a trial that left the run at `point` shows that it can get no further."""
        return is_negligible(problem, point.x, trial.step.vector)

    def confirms(self, problem: Problem, point: Point, wanted: Array) -> tuple[Array, Array] | None:
        """Whether another method's last point leaves it nothing to do, and the `work` to tell.

        `None` if it cannot tell without taking steps.
        """
        return None

    def undercut(
        self, problem: Problem, last: Point, answer: Point, converged: Array
    ) -> tuple[Array, Point, Array] | None:
        """Whether the start is better than the answer; the start; and the `work` to tell.

        `None` if that cannot be, as for a model that begins at the start and descends.
        """
        return None

    def verdict(self, problem: Problem, point: Point, stuck: Array) -> tuple[Array, Array]:
        """Return the status of a run that can get no further, and the `work` done to find it.

        Only if `stuck` is the answer used, so only then should it cost anything.
        """
        if problem.gtol is not None:
            return jnp.int32(Status.STALLED), work()
        explained, probes = explained_by_rounding(problem, point, stuck)
        status = jnp.where(explained, Status.CONVERGED, Status.STALLED).astype(jnp.int32)
        return status, probes * work(problem.values_per_gradient, 1)
