"""Public members of `Conic` that are kept for compatibility. The driver calls none of them."""

from dataclasses import dataclass
from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from jaxtr._problem.problem import Problem
from jaxtr._records.findings import Reason
from jaxtr._records.iteration import Point
from jaxtr._records.status import Status
from jaxtr._subproblems.quadratic import SquareRoot
from jaxtr._termination import progress
from jaxtr._termination.certificate import examine
from jaxtr._termination.decrement import Site
from jaxtr._termination.verdict import verdict
from jaxtr.parts._model import Model
from jaxtr.parts.curvature import GaussNewton, Hessian


@dataclass(frozen=True)
class ReleasedMembers(Model):
    """Members that answer by the same rules as the driver, for code that calls them."""

    def for_second_try(self) -> Self:
        """The model for a restart, which is this one."""
        return self

    def effects(self: Any, state: Any) -> Array | None:
        """The length of each column of the last Jacobian, for `GaussNewton`; or else `None`."""
        is_known = isinstance(self.curvature, GaussNewton)
        return jnp.sqrt(SquareRoot(*state.curvature).diagonal) if is_known else None

    def is_better(self, problem: Problem, point: Point, best: Point) -> Array:
        """Whether `point` is the one to return, should the run end short of success."""
        return progress.is_better(problem, point, best)

    def resolution(self, problem: Problem, point: Point) -> Array:
        """A change in value too small to be progress."""
        return progress.resolution(problem, point)

    def has_converged(self, problem: Problem, point: Point) -> Array:
        """Whether the point meets `gtol` or, with none, has no gradient at all."""
        return progress.meets_tolerance(problem, point)

    def verdict(self, problem: Problem, point: Point, stuck: Array) -> tuple[Array, Array]:
        """The status of a run that can get no further, and the `work` done to find it."""
        return _status(problem, point, None, stuck)

    def confirms(
        self: Any, problem: Problem, point: Point, wanted: Array
    ) -> tuple[Array, Array] | None:
        """Whether a dense Hessian certifies the point, and the `work`. `None` if it has none."""
        if problem.gtol is not None or not isinstance(self.curvature, Hessian):
            return None
        hessian, spent = self.curvature.refresh(point.x, problem, point)
        quadratic, _ = self.curvature.quadratic(hessian, problem, point)
        status, probing = _status(problem, point, quadratic, wanted)
        return status == Status.CONVERGED.value, spent + probing

    def undercut(self, problem: Problem, last: Point, answer: Point, converged: Array) -> None:
        """Always `None`, since a model that descends from the start cannot end above it."""


def _status(problem: Problem, point: Point, quadratic: Any, wanted: Array) -> tuple[Array, Array]:
    found = examine(Site(problem, point, 1.0, point.value), quadratic, jnp.asarray(wanted))
    return verdict(point, problem.gtol, found.certificate, jnp.int32(Reason.SMALL_STEP)), found.work
