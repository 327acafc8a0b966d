"""The certificate of a point: measurements of the objective there, whatever method found it."""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtr._linalg.vectors import dot, finite_or_zero, max_norm
from jaxtr._problem.rounding import too_close_to_tell, typical_sizes
from jaxtr._records.findings import Obstacle
from jaxtr._records.iteration import work
from jaxtr._subproblems.quadratic import Quadratic
from jaxtr._termination import constants, kkt
from jaxtr._termination.decrement import Decrement, Site, decrement
from jaxtr._termination.probes import probe_line
from jaxtr._xla.control import first_of, while_loop
from jaxtr._xla.reductions import total


class Certificate(NamedTuple):
    """What `verdict` judges, beside the point's own optimality and violation."""

    remaining: Array
    """The decrease that remains. Infinite if it was not measured."""
    error: Array
    """The error in the value: rounding, or noise that was measured."""
    obstacle: Array
    """An `Obstacle`."""

    @classmethod
    def blank(cls, like: Array) -> "Certificate":
        """Nothing has been measured."""
        return cls(jnp.full_like(like, jnp.inf), jnp.zeros_like(like), jnp.int32(Obstacle.NONE))


class Examination(NamedTuple):
    """A certificate, and what else was learnt in making it."""

    certificate: Certificate
    work: Array
    decrement: Decrement | None = None


def examine(
    site: Site, quadratic: Quadratic | None, wanted: Array, noise: tuple[Array, Array] | None = None
) -> Examination:
    """Certify a point of a problem that has no constraints but bounds.

    Args:
        site: The point.
        quadratic: The curvature there, or `None` to take differences of the gradient.
        wanted: Whether to spend anything on it.
        noise: The deviation that the run has measured, and a step along which values and slopes
            have disagreed. Either may be zero.
    """
    found = decrement(site, quadratic, wanted)
    if site.problem.residuals is not None:
        # A sum of squares cannot fall below zero.
        found = found._replace(decrease=jnp.minimum(found.decrease, site.point.value))
    # Rounding in the terms of a value is noise too, and like that of `x` it hides no flat slope.
    admits_noise = ~(found.unresolved | found.concave)
    seen = _survey(site, found, admits_noise, wanted, noise)
    error = jnp.maximum(found.rounding, jnp.where(admits_noise, seen.noise, 0))
    obstacle = first_of(
        (~wanted, Obstacle.NONE),
        (seen.wrong, Obstacle.WRONG_GRADIENT),
        (found.decrease <= constants.MARGIN * error, Obstacle.NONE),
        (seen.walled, Obstacle.NOT_FINITE),
        (seen.kinked, Obstacle.KINK),
        (found.concave, Obstacle.NEGATIVE_CURVATURE),
        (found.unresolved, Obstacle.ILL_CONDITIONED),
        otherwise=Obstacle.NONE,
    )
    certificate = Certificate(jnp.where(wanted, found.decrease, jnp.inf), error, obstacle)
    return Examination(certificate, found.work + seen.work, found)


class _Survey(NamedTuple):
    spacing: Array
    noise: Array
    wrong: Array
    kinked: Array
    walled: Array
    work: Array


def _survey(
    site: Site,
    found: Decrement,
    admits_noise: Array,
    wanted: Array,
    known: tuple[Array, Array] | None,
) -> _Survey:
    """Probe a line at ever narrower spacings, until noise explains the decrease that remains.

    A gradient that has been doubted is compared with the values, however small it is.
    """
    problem, point = site.problem, site.point
    sizes = typical_sizes(problem, point.x)
    direction = jnp.where(jnp.isfinite(total(found.direction)), found.direction, -site.grad)
    zero, no = jnp.zeros_like(point.value), jnp.array(False)
    deviation, suspect = known or (zero, jnp.zeros_like(direction))
    doubted = max_norm(suspect) > 0
    direction = jnp.where(doubted, suspect, direction)
    direction = finite_or_zero(direction / max_norm(direction / sizes))
    # A slope along the line may be off by about this much, for each unit of spacing.
    slope_error = problem.eps ** (2 / 3) * dot(found.diagonal * sizes, jnp.abs(direction))

    def narrow(seen: _Survey) -> _Survey:
        line = probe_line(problem, point, seen.spacing * direction, jnp.array(True))
        noise, widest = jnp.maximum(seen.noise, line.deviation), seen.spacing == constants.WIDEST
        allowed = jnp.maximum(constants.MARGIN * noise, constants.FAINT * jnp.abs(point.value))
        wrong = doubted & widest & (line.hidden_decrease(noise) > allowed)
        kinked = line.jump > jnp.abs(line.slopes[0]) / 4 + seen.spacing * slope_error
        return _Survey(
            seen.spacing / constants.NARROWING,
            noise,
            seen.wrong | wrong,
            seen.kinked | (kinked & ~widest),
            ~line.finite,
            seen.work + line.work,
        )

    def is_undecided(seen: _Survey) -> Array:
        explained = admits_noise & (found.decrease <= constants.MARGIN * seen.noise)
        due = (doubted & (seen.spacing == constants.WIDEST)) | ~(found.is_rounding | explained)
        return wanted & due & ~seen.wrong & (seen.spacing > constants.NARROWING * problem.eps)

    first = _Survey(zero + constants.WIDEST, deviation, no, no, no, work())
    return while_loop(is_undecided, narrow, first)


def examine_constrained(site: Site, wanted: Array) -> Examination:
    """Certify a point under `eq` or `ineq`, by what its multipliers leave of the gradient.

    Only the objective's curvature may excuse that: huge multipliers would excuse all.
    """
    problem, point = site.problem, site.point
    certificate, spent = Certificate.blank(point.value), work()
    met: Array | bool = True
    if problem.gtol is None:
        rest, met = kkt.unexplained_slope(problem, point)
        tilted = replace(problem, value=lambda x: problem.value(x) - dot(point.grad - rest, x))
        wanted &= met
        site = site._replace(problem=tilted, point=point._replace(grad=rest))
        found = decrement(site, None, wanted & (max_norm(rest) > 0))
        remaining, spent = jnp.where(wanted, found.decrease, jnp.inf), found.work
        certificate = certificate._replace(remaining=remaining, error=found.rounding)
    obstacle = first_of(
        (kkt.is_hopeless(problem, point, flat=True), Obstacle.INFEASIBLE),
        (~jnp.asarray(met), Obstacle.CONSTRAINTS_UNMET),
        otherwise=Obstacle.NONE,
    )
    return Examination(certificate._replace(obstacle=obstacle), spent)
