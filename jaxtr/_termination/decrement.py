"""The Newton decrement `½ gᵀH⁻¹g`: the decrease that remains, by the local quadratic model.

It is taken among the variables that no bound holds. `H` is scaled to a unit diagonal, so that units
do not matter, and shifted by the error of its own entries. The shift makes the decrement finite
where `H` is singular, and there it is only a lower bound.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtr._linalg.vectors import dot, finite_or_zero, max_norm, uneven
from jaxtr._problem.problem import Problem
from jaxtr._problem.rounding import typical_sizes
from jaxtr._records.iteration import Point, work
from jaxtr._subproblems.quadratic import Factorisable, Quadratic
from jaxtr._termination import constants
from jaxtr._xla.control import select, while_loop
from jaxtr._xla.reductions import total


class Decrement(NamedTuple):
    """The decrement at a point, with the rounding errors that it is to be compared with."""

    decrease: Array
    direction: Array
    """The direction of Newton's step."""
    of_value: Array
    """The error from rounding the value itself."""
    of_point: Array
    """How much the value would rise if `x` were moved by its own rounding error."""
    singular: Array
    """Whether the step rests on the shift, and not on curvature that the dtype resolves."""
    unresolved: Array
    """Whether it does so by more than rounding the gradient would explain."""
    concave: Array
    """Whether some curvature is clearly negative."""
    diagonal: Array
    """The size of each diagonal entry of `H`, or an estimate."""
    work: Array

    @classmethod
    def blank(cls, point: Point) -> "Decrement":
        """A placeholder, for a loop that has yet to take the decrement."""
        zero, zeros, no = jnp.zeros_like(point.value), jnp.zeros_like(point.x), jnp.array(False)
        return cls(zero, zeros, zero, zero, no, no, no, zeros, work())

    @property
    def rounding(self) -> Array:
        """The rounding error that the decrease is compared with.

        An unresolved decrease is only a lower bound, so it gets no margin. Under negative curvature
        the value's own rounding does not count, since the value may yet fall far.
        """
        share = self.direction.size / 2 / constants.MARGIN
        resolved = jnp.where(self.concave, 0, self.of_value) + self.of_point
        return jnp.where(self.unresolved, jnp.minimum(share * self.of_value, resolved), resolved)

    @property
    def scale(self) -> Array:
        """The square root of the diagonal, which scales `H` to a unit diagonal."""
        return jnp.where(self.diagonal > 0, jnp.sqrt(self.diagonal), 1)

    @property
    def is_rounding(self) -> Array:
        """Whether rounding explains the decrease."""
        return self.decrease <= constants.MARGIN * self.rounding


@dataclass(frozen=True, eq=False)
class Site:
    """A point that is to be certified, with its problem and the accuracy that is wanted."""

    problem: Problem
    point: Point
    digits: float
    """The share of the dtype's digits that is wanted in `x`."""
    first_value: Array
    """The value at the start."""

    @property
    def grad(self) -> Array:
        """The projected gradient, which has no entries that push against a bound."""
        return self.problem.projected(self.point.x, self.point.grad)

    @property
    def free(self) -> Array:
        """The variables that no bound holds."""
        bounds = self.problem.bounds
        return (self.grad == self.point.grad) & (bounds is None or bounds[0] < bounds[1])

    @property
    def resolution(self) -> float:
        """The relative error of `x` that counts as rounding."""
        return max(constants.ROUNDINGS * self.problem.eps, self.problem.eps**self.digits)

    def zero_decrement(self, diagonal: Array, spent: Array) -> Decrement:
        """A decrement of zero, with the errors that this diagonal of `H` implies."""
        problem, x, value = self.problem, self.point.x, jnp.abs(self.point.value)
        diagonal = jnp.where(self.free, jnp.abs(diagonal), 0)
        # An offset in the objective must not loosen the test, so the value counts for no more than
        # it would change if `x` changed by its own size. A zero has no last digit to go by.
        variation = total(diagonal * typical_sizes(problem, x) ** 2)
        size = jnp.where(value == 0, jnp.abs(self.first_value), jnp.minimum(value, variation))
        moves = self.resolution * jnp.maximum(jnp.abs(x), problem.eps * typical_sizes(problem, x))
        errors, no = (problem.eps * size, total(diagonal * moves**2) / 2), jnp.array(False)
        return Decrement(0 * value, -self.grad, *errors, no, no, no, diagonal, spent)


def decrement(site: Site, quadratic: Quadratic | None, wanted: Array) -> Decrement:
    """Take the decrement from the quadratic's factors or products, or by differences if `None`."""
    problem = site.problem
    if quadratic is None:
        found = _by_differences(site, wanted)
    elif isinstance(quadratic, Factorisable):
        found = _by_factors(site, quadratic, wanted)
    else:
        assert quadratic.product is not None
        limit = min(2 * problem.size, constants.MAX_PRODUCTS)
        found = _by_products(site, quadratic.product, problem.eps, limit, work(products=1), wanted)
    if problem.residuals is None:
        return found
    # A sum of squares cannot fall below zero.
    return found._replace(decrease=jnp.minimum(found.decrease, site.point.value))


def _by_factors(site: Site, quadratic: Factorisable, wanted: Array) -> Decrement:
    """The decrement by factorisation, with the shift raised until `H` is positive definite."""
    eps, first = site.problem.eps, site.zero_decrement(quadratic.diagonal, work())
    scale = first.scale
    grad, face = site.grad / scale, quadratic.scaled(scale)
    if site.problem.bounds is not None:
        face = face.restricted(site.free, jnp.zeros_like(grad))

    def attempt(carry: tuple[Array, Decrement, Array]) -> tuple[Array, Decrement, Array]:
        shift = carry[0]
        factor = face.shifted(shift)[0]
        step = jnp.where(factor.positive, -factor.solve(grad), -grad)
        found = _with_step(site, first, step, scale, shift)
        found = found._replace(
            decrease=jnp.where(factor.positive, found.decrease, jnp.inf),
            # A QR factorisation resolves far less curvature than this shift.
            unresolved=found.unresolved & (not face.semidefinite),
            concave=(shift > eps**0.5) & (not face.semidefinite),
        )
        done = (factor.positive & ((shift > 0) | found.is_rounding)) | (shift > site.problem.size)
        return jnp.maximum(constants.SHIFT_GROWTH * shift, eps), found, ~done

    # The host has the last step's factor at hand, which has no shift.
    shift = jnp.full_like(first.decrease, 0 if face.costly else eps)
    return while_loop(lambda carry: carry[2], attempt, (shift, first, wanted))[1]


def _with_step(site: Site, found: Decrement, step: Array, scale: Array, shift: Array) -> Decrement:
    """Fill in the decrement from a scaled Newton `step` that was solved with this `shift`."""
    twice, flat = -dot(site.grad / scale, step), shift * dot(step, step)
    singular = flat > constants.UNRESOLVED_SHARE * twice
    # Rounding the gradient leaves a slope along any flat direction, and each such direction adds up
    # to half of the value's rounding to the decrease. Only more than that counts as unresolved.
    unresolved = singular & (flat > site.problem.size * found.of_value)
    # A value that is itself all rounding, as that of an exact fit is, has no slope to hide.
    unresolved &= jnp.abs(site.point.value) > found.of_point
    return found._replace(
        decrease=twice / 2, direction=step / scale, singular=singular, unresolved=unresolved
    )


class _CGIterate(NamedTuple):
    found: Decrement
    scale: Array
    step: Array
    residual: Array
    direction: Array
    products: Array


def _by_products(
    site: Site,
    product: Callable[[Array], Array],
    shift: float,
    limit: int,
    price: Array,
    wanted: Array,
) -> Decrement:
    """The decrement by conjugate gradients, whose every iterate bounds it from below.

    The first product estimates the diagonal (Bekas, Kokiopoulou and Saad 2007). It is made in the
    same loop as the others, so that the objective is compiled once.
    """
    x, probe = site.point.x, _probe(site, site.free)
    zeros = jnp.zeros_like(x)

    def begin(old: _CGIterate, image: Array) -> _CGIterate:
        found = site.zero_decrement(finite_or_zero(image / probe), old.found.work)
        scale = found.scale
        return _CGIterate(found, scale, zeros, site.grad / scale, -site.grad / scale, old.products)

    def advance(old: _CGIterate, image: Array) -> _CGIterate:
        image = image / old.scale + shift * old.direction
        curvature, square = dot(old.direction, image), dot(old.residual, old.residual)
        length = square / jnp.abs(curvature)
        step, residual = old.step + length * old.direction, old.residual + length * image
        found = _with_step(site, old.found, step, old.scale, shift + 0 * square)
        concave = curvature < -(site.problem.eps**0.5) * dot(old.direction, old.direction)
        found = found._replace(decrease=old.found.decrease + length * square / 2, concave=concave)
        direction = dot(residual, residual) / square * old.direction - residual
        count = jnp.where(curvature > 0, old.products, limit)
        return _CGIterate(found, old.scale, step, residual, direction, count)

    def iterate(old: _CGIterate) -> _CGIterate:
        image = jnp.where(site.free, product(old.direction / old.scale), 0)
        new = select(old.products == 0, begin(old, image), advance(old, image))
        found = new.found._replace(work=new.found.work + price)
        return new._replace(found=found, products=new.products + 1)

    def is_undecided(now: _CGIterate) -> Array:
        # No curvature is less than the shift, which bounds what the residual can still add.
        most = now.found.decrease + dot(now.residual, now.residual) / (2 * shift)
        may_change = (most > constants.MARGIN * now.found.of_value) & (most > now.found.decrease)
        return wanted & ((now.products == 0) | (may_change & (now.products <= limit)))

    start = _CGIterate(Decrement.blank(site.point), zeros + 1, zeros, zeros, probe, jnp.int32(0))
    return while_loop(is_undecided, iterate, start).found


def _probe(site: Site, free: Array) -> Array:
    """A move of each free variable by about its size, unevenly, so that effects do not cancel."""
    problem, x = site.problem, site.point.x
    move = uneven(x) * typical_sizes(problem, x)
    if problem.bounds is not None:
        move = jnp.copysign(move, problem.inwards(x, _wide(problem) * move))
    return jnp.where(free, move, 0)


def _difference(site: Site, reach: Array | float, vector: Array) -> Array:
    """`H vector`, from the gradient at a move of relative length `reach`."""
    problem, point = site.problem, site.point
    length = reach / max_norm(vector / typical_sizes(problem, point.x))
    grad = problem.value_and_grad(problem.move(point.x, length * vector))[1]
    return finite_or_zero((grad - point.grad) / length)


def _wide(problem: Problem) -> float:
    """The relative length of a wide difference of the gradient."""
    return max(problem.eps ** (1 / 3), constants.WIDE)


def estimated_diagonal(site: Site, moving: Array) -> Array:
    """Roughly the size of the diagonal of `H`, for the `moving` variables, from one gradient."""
    probe = _probe(site, moving)
    return jnp.abs(finite_or_zero(_difference(site, _wide(site.problem), probe) / probe))


def _by_differences(site: Site, wanted: Array) -> Decrement:
    """The decrement by differences of the gradient: wide ones and, failing that, narrow ones.

    The narrow ones are for a variable that acts over far less than its size, as a spectral line's
    centre does. They would take a kink for a huge curvature, and so give a tiny decrease. So with
    them only the rounding of `x` counts as error.
    """
    problem, point = site.problem, site.point
    wide = _wide(problem)
    limit, price = min(problem.size, constants.MAX_DIFFERENCES), problem.gradient_work
    easing = max(problem.eps**constants.GRADIENT_DIGITS / site.resolution, 1) ** 2

    def attempt(carry: tuple[Array, Decrement]) -> tuple[Array, Decrement]:
        count, before = carry
        reach = jnp.where(count == 0, wide, problem.eps ** (2 / 3)).astype(point.x.dtype)
        found = _by_products(site, partial(_difference, site, reach), wide, limit, price, wanted)
        # Differences are too coarse to show unresolved or negative curvature.
        found = found._replace(unresolved=jnp.array(False), concave=jnp.array(False))
        eased = jnp.minimum(easing * found.of_point, problem.eps * jnp.abs(site.first_value))
        found = found._replace(
            of_value=jnp.where(count == 0, found.of_value, 0),
            of_point=jnp.maximum(found.of_point, jnp.where(count == 0, eased, 0)),
        )
        kept = select((count == 0) | found.is_rounding, found, before)
        return count + 1, kept._replace(work=before.work + found.work)

    def is_undecided(carry: tuple[Array, Decrement]) -> Array:
        return wanted & ((carry[0] == 0) | ((carry[0] == 1) & ~carry[1].is_rounding))

    start = jnp.int32(0), Decrement.blank(point)
    return while_loop(is_undecided, attempt, start)[1]
