"""What the driver carries between iterations, and what it hands on."""

from typing import Any, NamedTuple

from jax import Array

from jaxtr._driver.noise import Noise
from jaxtr._records.iteration import Point, Tracked
from jaxtr._records.status import Status


class Outcome(NamedTuple):
    """Where a run stands, whatever its method."""

    point: Point
    status: Array
    nit: Array
    naccept: Array
    work: Array
    """Counts of values, gradients and Hessian-vector products."""
    log: Any = None
    """Whatever the observer keeps."""
    noise: Noise | None = None
    """Kept only for an objective that may be noisy."""
    algebra: Array | None = None
    """The `Algebra` of the latest stage. Kept only for a problem that is large or sparse."""
    inert: Array | None = None
    """The variables that were seen to have no effect at the end. Kept only for a small fit."""
    backend: Array | None = None
    """The `Backend` of the latest stage, once that has ended."""

    @property
    def running(self) -> Array:
        return self.status == Status.RUNNING.value


class Progress(NamedTuple):
    """What the stopping test remembers."""

    best: Point
    least_optimality: Array
    idleness: Array
    """Grows with each accepted step that sets no record, and is reset by one that does."""
    stationary: Array
    """The point passes the stopping test, and the next step will tell whether it is a saddle."""
    started_over: Array
    first_optimality: Array | None
    """Kept only with no `gtol`."""


class State(NamedTuple):
    """A run, with the state of each of its parts."""

    outcome: Outcome
    progress: Progress
    model: Any
    reference: Tracked
    radius: Tracked
    rescue: Any
