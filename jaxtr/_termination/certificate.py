"""The certificate of a point: measurements of the objective there, whatever method found it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtr._linalg.vectors import dot, finite_or_zero, irregular, max_norm
from jaxtr._problem.rounding import typical_sizes
from jaxtr._records.findings import Obstacle
from jaxtr._records.iteration import work
from jaxtr._subproblems.quadratic import Quadratic
from jaxtr._termination import constants, kkt
from jaxtr._termination.decrement import Decrement, Site, decrement, estimated_diagonal
from jaxtr._termination.noise import Noise
from jaxtr._termination.probes import probe_line
from jaxtr._xla.control import cond, first_of, while_loop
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
        """The certificate of a point at which nothing has been measured."""
        return cls(jnp.full_like(like, jnp.inf), jnp.zeros_like(like), jnp.int32(Obstacle.NONE))


class Examination(NamedTuple):
    """A certificate, and the `work` that it took."""

    certificate: Certificate
    work: Array


def examine(
    site: Site, quadratic: Quadratic | None, wanted: Array, noise: Noise | None = None
) -> Examination:
    """Certify a point of a problem that has no constraints but bounds.

    Args:
        site: The point.
        quadratic: The curvature there, or `None` to take differences of the gradient.
        wanted: Whether to spend anything on it.
        noise: What the run has found, if it looked.
    """
    found = decrement(site, quadratic, wanted)
    # Noise, which includes rounding in the terms of the value, may excuse a decrease only where the
    # curvature is resolved and not negative.
    admits_noise = ~(found.unresolved | found.concave)
    seen = _survey(site, found, admits_noise, wanted, noise)
    error = jnp.maximum(found.rounding, jnp.where(admits_noise, seen.noise, 0))
    is_wrong = seen.obstacle == Obstacle.WRONG_GRADIENT.value
    obstacle = first_of(
        (~wanted | ((found.decrease <= constants.MARGIN * error) & ~is_wrong), Obstacle.NONE),
        (seen.obstacle != Obstacle.NONE.value, seen.obstacle),
        (found.concave, Obstacle.NEGATIVE_CURVATURE),
        (found.unresolved, Obstacle.ILL_CONDITIONED),
        otherwise=Obstacle.NONE,
    )
    certificate = Certificate(jnp.where(wanted, found.decrease, jnp.inf), error, obstacle)
    spent = found.work + constants.PROBES * seen.lines * site.problem.gradient_work
    return Examination(certificate, spent)


def examine_briefly(
    site: Site, quadratic: Quadratic | None, wanted: Array, strictly: bool
) -> Examination:
    """Certify a point with no probes, for a stage that can leave noise and kinks to a later one.

    `strictly` admits only the rounding of `x` as error. That is for a later stage of Newton's
    method, which would gain the remaining digits in a few steps. It would not where the Hessian is
    singular, as under a symmetry, and the gradient is already all rounding: it would only wander.
    """
    found = decrement(site, quadratic, wanted)
    error = found.rounding
    if strictly:
        slopes = site.grad / found.scale
        settled = found.singular & (dot(slopes, slopes) / 2 <= found.of_point)
        error = jnp.where(settled, error, jnp.minimum(error, found.of_point / constants.MARGIN))
    remaining = jnp.where(wanted, found.decrease, jnp.inf)
    return Examination(Certificate(remaining, error, jnp.int32(Obstacle.NONE)), found.work)


class _Survey(NamedTuple):
    """What the lines probed so far have shown, and the spacing for the next one."""

    spacing: Array
    noise: Array
    obstacle: Array
    lines: Array


def _survey(
    site: Site, found: Decrement, admits_noise: Array, wanted: Array, known: Noise | None
) -> _Survey:
    """Probe along the Newton step, ever more narrowly, until noise explains its decrease.

    A gradient that the run has doubted is first compared with the values, however small it is. So
    is a slope of zero in a huge variable, since JAX's derivative of `1 / x` underflows.
    """
    problem, point = site.problem, site.point
    sizes, zero = typical_sizes(problem, point.x), jnp.zeros_like(point.value)
    huge = jnp.abs(point.x * problem.units.x) > float(jnp.finfo(zero.dtype).max) ** constants.HUGE
    underflowed = jnp.where(huge & site.free & (point.grad == 0), point.x, 0)
    has_underflowed = max_norm(underflowed) > 0

    def is_checking(seen: _Survey) -> Array:
        doubted = known is not None and known.doubted & (seen.lines < constants.CHECKS)
        return doubted | (has_underflowed & (seen.lines == 0))

    def narrow(seen: _Survey) -> _Survey:
        direction, spacing, checking = found.direction, seen.spacing, is_checking(seen)
        if known is not None:
            arbitrary = site.free * irregular(point.x, seen.lines) / found.scale
            direction = jnp.where(checking, arbitrary, direction)
        direction = jnp.where(has_underflowed & (seen.lines == 0), underflowed, direction)
        direction = finite_or_zero(direction / max_norm(direction / sizes))
        if known is not None:
            # The slopes must stand out from the noise that is known.
            clear = finite_or_zero(jnp.sqrt(known.level / dot(found.diagonal, direction**2)))
            spacing = jnp.where(checking, jnp.clip(clear, spacing, constants.SHORT), spacing)
        line = probe_line(problem, point, spacing * direction, True)
        noise = jnp.maximum(seen.noise, line.deviation)
        allowed = jnp.maximum(constants.MARGIN * noise, constants.FAINT * jnp.abs(point.value))
        wrong = checking & (line.hidden_decrease(noise) > allowed)
        # For each unit of spacing, rounding may change a slope along the line by about this much.
        rounding = problem.eps ** (2 / 3) * dot(found.diagonal * sizes, jnp.abs(direction))
        obstacle = first_of(
            (wrong, Obstacle.WRONG_GRADIENT),
            # From afar, any narrow feature looks like a wall or a kink.
            (spacing >= constants.WIDEST, Obstacle.NONE),
            (~jnp.isfinite(line.value + line.slope), Obstacle.NOT_FINITE),
            (line.jump > spacing * rounding, Obstacle.KINK),
            (seen.obstacle == Obstacle.KINK.value, Obstacle.KINK),
            otherwise=Obstacle.NONE,
        )
        spacing = jnp.where(checking, seen.spacing, seen.spacing / constants.NARROWING)
        return _Survey(jnp.where(wrong, 0, spacing), noise, obstacle, seen.lines + 1)

    def is_undecided(seen: _Survey) -> Array:
        explained = admits_noise & (found.decrease <= constants.MARGIN * seen.noise)
        due = is_checking(seen) | ~(found.is_rounding | explained)
        return wanted & due & (seen.spacing > constants.NARROWING * problem.eps)

    deviation = zero if known is None else known.level / constants.DEVIATIONS
    first = _Survey(zero + constants.WIDEST, deviation, jnp.int32(Obstacle.NONE), jnp.int32(0))
    return while_loop(is_undecided, narrow, first)


def examine_constrained(site: Site, wanted: Array) -> Examination:
    """Certify a point under `eq` or `ineq`, by the gradient of the Lagrangian.

    The decrease that it promises may be no more than the rise from changing the last half of the
    digits of `x`. Both use the objective's own curvature, since the Lagrangian's would excuse
    anything where the multipliers are huge.
    """
    problem, point = site.problem, site.point
    certificate, spent = Certificate.blank(point.value), work()
    met: Array | bool = True
    if problem.gtol is None:
        rest, met = kkt.unexplained_slope(problem, point)
        wanted &= met
        needed = wanted & (max_norm(rest) > 0)
        diagonal = cond(needed, lambda: estimated_diagonal(site, rest != 0), lambda: 0 * rest)
        remaining = total(jnp.where(rest == 0, 0, rest**2 / diagonal)) / 2
        moves = problem.eps**constants.STATIONARY * typical_sizes(problem, point.x)
        error = dot(diagonal, moves**2) / constants.MARGIN
        certificate = Certificate(
            jnp.where(wanted, remaining, jnp.inf), error, certificate.obstacle
        )
        spent = needed * problem.gradient_work
    obstacle = first_of(
        (kkt.is_violation_stationary(problem, point, flat=True), Obstacle.INFEASIBLE),
        (~jnp.asarray(met), Obstacle.CONSTRAINTS_UNMET),
        otherwise=Obstacle.NONE,
    )
    return Examination(certificate._replace(obstacle=obstacle), spent)
