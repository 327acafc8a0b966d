"""The one place where success is granted."""

import jax.numpy as jnp
from jax import Array

from jaxtr._records.findings import Obstacle, Reason
from jaxtr._records.iteration import Point
from jaxtr._records.status import Status
from jaxtr._termination.certificate import Certificate
from jaxtr._termination.constants import MARGIN
from jaxtr._xla.control import first_of


def meets_gtol(point: Point, gtol: Array | float) -> Array:
    """Whether the optimality, and any violation, are at most `gtol`."""
    optimality, violation = point.reported or (point.optimality, point.violation)
    return optimality <= gtol if violation is None else (optimality <= gtol) & (violation <= gtol)


def is_within_error(certificate: Certificate) -> Array:
    """Whether the decrease that remains is within a small multiple of the error in the value."""
    return (certificate.remaining <= MARGIN * certificate.error) & jnp.isfinite(certificate.error)


def verdict(point: Point, gtol: Array | None, certificate: Certificate, reason: Array) -> Array:
    """The `Status` of a run that stopped at `point` for this `Reason`.

    With a `gtol`, success is the first-order conditions. With none, the decrease that remains must
    be within a small multiple of the error in the value. The reason only names a failure.
    """
    optimal = is_within_error(certificate) if gtol is None else meets_gtol(point, gtol)
    obstacle = certificate.obstacle
    return first_of(
        (optimal & point.finite & (obstacle == Obstacle.NONE.value), Status.CONVERGED),
        (reason == Reason.DIVERGED.value, Status.UNBOUNDED),
        (reason == Reason.CALLBACK.value, Status.STOPPED),
        (reason == Reason.BUDGET.value, Status.MAX_STEPS),
        (obstacle == Obstacle.INFEASIBLE.value, Status.INFEASIBLE),
        otherwise=Status.STALLED,
    )
