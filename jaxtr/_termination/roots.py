"""The certificate of a root: every equation is zero to its own rounding."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxtr._linalg.vectors import dot, finite_or_zero, max_norm, size_or_one, uneven
from jaxtr._problem.problem import Problem
from jaxtr._problem.rounding import least_sizes, resolved_sizes, typical_sizes
from jaxtr._records.findings import Obstacle
from jaxtr._records.iteration import Point, work
from jaxtr._subproblems.quadratic import Quadratic
from jaxtr._termination import certificate, constants
from jaxtr._termination.certificate import Certificate, Examination
from jaxtr._termination.decrement import Site
from jaxtr._termination.probes import probe_line
from jaxtr._termination.verdict import is_within_error, meets_gtol
from jaxtr._xla.control import cond, first_of, while_loop, zeros_like


def examine(site: Site, wanted: Array, admits_noise: bool = True) -> Examination:
    """Certify a root. `remaining` is the largest residual that rounding `x` does not explain.

    If there is one, and `admits_noise`, the residuals' noise is measured and given as the error.
    """
    problem, point = site.problem, site.point
    seen = _rounding(problem, point, wanted)
    rest = seen.rest(problem.eps)
    remaining, error, spent = max_norm(rest), jnp.zeros_like(point.value), work()
    if admits_noise:
        measure, none = partial(_noise, problem, point, rest), (error, spent)
        error, spent = cond(wanted & (remaining > 0), measure, lambda: none)
        error = jnp.minimum(error, seen.ceiling / constants.MARGIN)
    found = Certificate(jnp.where(wanted, remaining, jnp.inf), error, jnp.int32(Obstacle.NONE))
    return Examination(found, spent + work(seen.evaluations))


def examine_fully(site: Site, hessian: Quadratic | None, wanted: Array) -> Examination:
    """Certify a root at the end of the last stage, and say why a point that is none has failed.

    The obstacle is `INFEASIBLE` if the point is a minimum of the sum of squares.
    """
    problem, point = site.problem, site.point
    if problem.gtol is not None:
        wanted &= ~meets_gtol(point, problem.gtol)
    found = examine(site, wanted)
    wanted &= ~is_within_error(found.certificate)
    least, spent = certificate.examine(site, hessian, wanted)
    # A sum that is all rounding, that of its largest equations, says nothing of the smaller ones.
    is_clear = point.value > constants.MARGIN * least.error
    obstacle = first_of(
        (~wanted | (least.obstacle != Obstacle.NONE.value), least.obstacle),
        (is_within_error(least) & is_clear, Obstacle.INFEASIBLE),
        otherwise=Obstacle.CONSTRAINTS_UNMET,
    )
    return Examination(found.certificate._replace(obstacle=obstacle), found.work + spent)


class _Rounding(NamedTuple):
    """The state of the probes that measure each equation's rounding error."""

    evaluations: Array
    residuals: Array
    """The residuals at the point itself."""
    latest: Array
    """The residuals at the latest probe."""
    change: Array
    """How much the latest move changed each residual."""
    own: Array
    """Each equation's own rounding error."""
    largest: Array
    """The largest rounding error of any equation."""
    ceiling: Array
    """No larger residual is excused."""

    def rest(self, eps: float) -> Array:
        """The residuals, with zero for each that rounding explains.

        An equation may lose some digits to the `largest` rounding, since a method that minimises
        the sum of squares cannot see beneath that.
        """
        allowed = jnp.minimum(self.largest, self.own * eps**-constants.LOPSIDED)
        is_excused = jnp.abs(self.residuals) <= jnp.minimum(allowed, self.ceiling)
        return jnp.where(is_excused, 0, self.residuals)


def _rounding(problem: Problem, point: Point, wanted: Array) -> _Rounding:
    """Measure what rounding `x` does to each equation.

    `x` is moved twice along each of a few lines. An equation's rounding is a share of the lesser of
    its two changes, since a jump or a pole would inflate one of them. Every other line also moves
    a variable that has all but vanished by the rounding of its start. One loop makes all the
    evaluations, so that the function is compiled once. If `x` has grown far, the first is at `x0`.
    """
    residuals, x, eps = problem.residuals, point.x, problem.eps
    assert residuals is not None
    sizes = resolved_sizes(problem, x)
    wider = jnp.maximum(sizes, least_sizes(problem))
    fall = eps**constants.RUNAWAY
    has_grown = (fall * max_norm(x) > max_norm(size_or_one(problem.start))).astype(jnp.int32)

    def evaluate(old: _Rounding) -> _Rounding:
        count = old.evaluations - has_grown
        line, is_start = (count - 1) >> 1, count < 0
        is_first, is_near, is_wide = count == 0, count & 1 == 1, line & 1 == 1
        far = 2 * constants.ROOT_REACH * eps * jnp.where(is_wide, wider, sizes) * uneven(x, line)
        step = jnp.where(is_first, 0, problem.inwards(x, far))
        moved = problem.move(x, jnp.where(is_near, step / 2, step))
        latest = residuals(jnp.where(is_start, problem.start, moved))
        change = jnp.abs(latest - jnp.where(is_near, old.residuals, old.latest))
        lesser = jnp.where(is_near | is_first, 0, finite_or_zero(jnp.minimum(change, old.change)))
        rounding = 2 * constants.ROUNDINGS / constants.ROOT_REACH * lesser
        return _Rounding(
            old.evaluations + 1,
            jnp.where(is_first, latest, old.residuals),
            latest,
            change,
            jnp.maximum(old.own, rounding),
            jnp.maximum(old.largest, jnp.where(is_wide, 0, max_norm(rounding))),
            jnp.where(is_start, fall * max_norm(latest), old.ceiling),
        )

    def is_undecided(seen: _Rounding) -> Array:
        count = seen.evaluations - has_grown
        may_change = (count <= 0) | (max_norm(seen.rest(eps)) > 0)
        return wanted & (point.optimality > 0) & may_change & (count <= 2 * constants.PROBES)

    zeros, zero = zeros_like(jax.eval_shape(residuals, x)), jnp.zeros_like(point.value)
    blank = _Rounding(jnp.int32(0), zeros, zeros, zeros, zeros, zero, zero + jnp.inf)
    return while_loop(is_undecided, evaluate, blank)


def _noise(problem: Problem, point: Point, rest: Array) -> tuple[Array, Array]:
    """The noise in the residuals along `rest`, as where large terms cancel; and the `work`."""
    residuals, x = problem.residuals, point.x
    assert residuals is not None
    largest = max_norm(rest)
    weights = rest / largest / jnp.sqrt(dot(rest / largest, rest / largest))
    along = replace(problem, value=lambda x: dot(weights, residuals(x)))
    value, grad = along.value_and_grad(x)
    start, sizes = point._replace(value=value, grad=grad), typical_sizes(problem, x)

    def narrow(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        spacing, noise, lines = carry
        step = problem.inwards(x, constants.PROBES * spacing * sizes * uneven(x, lines))
        line = probe_line(along, start, step / constants.PROBES, True)
        # A ripple whose period divides the spacing passes for noise, but bends by as much. So does
        # the rounding of values that are far larger than the point's.
        least = line.sharpest + constants.ROUNDINGS * problem.eps * jnp.abs(line.value)
        noise = jnp.maximum(noise, jnp.where(line.deviation > least, line.deviation, 0))
        return spacing / constants.NARROWING, noise, lines + 1

    def is_undecided(carry: tuple[Array, Array, Array]) -> Array:
        explained = largest <= constants.MARGIN * carry[1]
        return ~explained & (carry[0] > constants.NARROWING * problem.eps)

    zero = jnp.zeros_like(largest)
    _, noise, lines = while_loop(
        is_undecided, narrow, (zero + constants.WIDEST, zero, jnp.int32(0))
    )
    return noise, (1 + constants.PROBES * lines) * problem.gradient_work
