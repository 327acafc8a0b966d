"""What the driver carries between iterations, and what it hands on."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtr._inputs.batching import Batching
from jaxtr._problem.problem import Problem
from jaxtr._problem.units import Units
from jaxtr._records.findings import Reason
from jaxtr._records.iteration import Point, Tracked
from jaxtr._records.status import Status
from jaxtr._termination.certificate import Certificate
from jaxtr._termination.noise import Noise
from jaxtr._termination.progress import Progress


class Report(NamedTuple):
    """What a `Result` needs of an outcome, in the caller's units."""

    point: Point
    counts: tuple[Array, ...]
    evidence: Array
    """The reason for stopping and the certificate, for the message."""
    noise: Array | None


class Sample(NamedTuple):
    """The batches of `data` that a run is using, and its last comparison with the next ones."""

    batches: Array
    x: Array
    value: Array
    """The sample's value at `x`, the point of the last comparison."""
    unseen: Array
    """The value at `x` of the rows to be added next. It is infinite until they are evaluated."""
    due: Array
    """The step at which the two are next compared."""
    ended: Array
    """Whether the run can get no further on this sample."""
    first_value: Array
    """The value of all the rows at `x0`."""


class Outcome(NamedTuple):
    """Where a solve stands, whatever its method."""

    point: Point
    status: Array
    """`RUNNING` until there is a verdict that no later stage is to revisit."""
    reason: Array
    """The `Reason` for which the latest stage stopped."""
    nit: Array
    naccept: Array
    work: Array
    """Counts of values, gradients and Hessian-vector products."""
    log: Any = None
    """Whatever the observer keeps."""
    noise: Noise | None = None
    """Kept only for an objective that may be noisy."""
    certificate: Certificate | None = None
    """The certificate of the latest stage's last point, once that stage has ended."""
    algebra: Array | None = None
    """The `Algebra` of the latest stage. Kept only for a problem that is large or sparse."""
    inert: Array | None = None
    """The variables that were seen to have no effect at the end. Kept only for a small fit."""
    backend: Array | None = None
    """The `Backend` of the latest stage, once that has ended."""
    units: Units | None = None
    """The units that were found, if they were looked for. The other fields are in them."""
    report: Report | None = None
    """Made by the back end along with the stage, or XLA would compile each field separately."""
    sample: Sample | None = None
    """Kept only where `data` is sampled. The point is that of the sample until the run ends."""

    def rows(self, batching: Batching | None) -> Array | None:
        """The number of rows in the sample, or `None` if there is none."""
        if self.sample is None or batching is None:
            return None
        return batching.rows_in(self.sample.batches)

    def reported(self, problem: Problem) -> Report:
        """Convert the outcome to the caller's units. `problem` may be in any units."""
        problem, point = problem.in_units(self.units), self.point
        remaining, error, obstacle = self.certificate or Certificate.blank(point.value)
        value, dtype = problem.units.value, point.value.dtype
        evidence = self.reason.astype(dtype), value(remaining), value(error), obstacle.astype(dtype)
        noise = None if self.noise is None else value(self.noise.level)
        return Report(
            problem.in_caller_units(point), jnp.unstack(self.work), jnp.stack(evidence), noise
        )

    @property
    def running(self) -> Array:
        return self.status == Status.RUNNING.value

    @property
    def iterating(self) -> Array:
        """Whether the stage under way has yet to stop."""
        return self.reason == Reason.NONE.value


class State(NamedTuple):
    """A stage under way, with the state of each of its parts."""

    outcome: Outcome
    progress: Progress
    model: Any
    reference: Tracked
    radius: Tracked
    rescue: Any
