"""Finding a problem's units, from its start and its derivatives there.

A start does not show a variable's size, since it may be near zero by chance. It gives a least
size. A greatest one is the move that would change the objective as much as any variable does.
Each unit lies between the two, and as near to the others as that allows, since variables that
share a unit usually belong in one ball.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxtr._constrained.kkt.choice import kkt_solver
from jaxtr._driver.perturbation import (
    GROWTH,
    Perturbed,
    box_widths,
    largest_finite,
    objective_share,
    perturbed,
)
from jaxtr._linalg.matrices import Matrix
from jaxtr._linalg.vectors import finite_or_zero, halves, max_norm, size_or_one
from jaxtr._problem.problem import Problem, violations
from jaxtr._problem.samples import on_batch
from jaxtr._problem.units import Units, power_of_two
from jaxtr._records.iteration import Point

# Residuals, or an objective's square root, are not rescaled if their size is in this range. Larger
# ones are brought only to the top of it, since a run has far to fall.
LEAST_ROOT, GREATEST_ROOT = 2.0**-8, 2.0**15
# A constraint within this factor of 1 is left as it is. The barrier method weighs each one anyway.
ROW_LATITUDE = 2.0**12

Range = tuple[Array, Array]
"""The least and the greatest size of each variable. Each is zero where nothing is known of it."""


def are_suitable(problem: Problem, point: Point, latitude: float) -> Array:
    """Whether the first point shows, at no cost, that the caller's own units will do."""
    x, value, slopes = jnp.abs(point.x), jnp.abs(point.value), jnp.abs(point.grad)
    slopes = slopes if problem.l1 is None else jnp.maximum(slopes, problem.l1)
    size = jnp.maximum(value, part := objective_share(problem, value, slopes))
    suitable = (size >= LEAST_ROOT**2) & (size <= GREATEST_ROOT**2)
    if problem.has_x_scale:
        return suitable
    sizes = jnp.where(x > 0, x, jnp.where(slopes > 0, part / slopes, 1))
    return suitable & (max_norm(jnp.maximum(sizes, 1 / sizes)) <= _widened(problem, latitude))


def own_units(problem: Problem) -> Units:
    """The units that the problem has, as arrays."""
    ones = jnp.ones_like(problem.start)
    # A new scalar would be on no mesh, and so could not be mapped over an explicit axis.
    return Units(problem.units.x * ones, ones[0])


def find_units(problem: Problem, latitude: float) -> tuple[Units, Array]:
    """Return the problem's `Units` and the `work` done. Sizes within `latitude` of 1 are kept."""
    seen, linear, units = perturbed(on_batch(problem)), None, own_units(problem)
    if problem.has_constraints:
        linear = kkt_solver(problem).linearise(problem, problem.start)
    x, sizes = jnp.abs(problem.start), jnp.ones_like(problem.start)
    may_be_small: Array | bool = True
    if not problem.has_x_scale:
        least, most = _by_objective(problem, seen, latitude)
        # A leap may have shown that a variable, and with it the objective, has far to grow.
        refuted = seen.falling & (most < GROWTH * x)
        known = least, jnp.where(refuted, 0, most)
        known = known if linear is None else _by_constraints(problem, known, *linear)
        sizes = power_of_two(_common_sizes(problem, known, latitude))
        may_be_small = ~jnp.any(refuted & (sizes > GROWTH * x))
    moves = jnp.where(x == 0, sizes, x)
    rows = linear and halves(_row_units(moves, *linear), problem.equalities)
    spent = seen.gradients * problem.gradient_work
    return Units(units.x * sizes, _residual_unit(problem, seen, moves, may_be_small), rows), spent


def _by_objective(problem: Problem, seen: Perturbed, latitude: float) -> Range:
    """The range of each variable's size that the objective shows.

    A change of slope counts as a slope, so that a variable that starts at its optimum shows a size
    too.
    """
    x, value = jnp.abs(problem.start), seen.value
    slopes = jnp.maximum(seen.slopes, seen.bends)
    part = objective_share(problem, value, slopes)
    most = jnp.where(jnp.isnan(slopes), x, finite_or_zero(jnp.fmax(part, seen.decrease) / slopes))
    # Along a chain of n coupled variables, each may go up to n² times as far as it would alone.
    # That is allowed for only where the value is zero, since otherwise the value shows it.
    chain = jnp.clip(1 / max_norm(most), 1, float(x.size) ** 2)
    most = jnp.where(part > 0, most, chain * most)
    # A variable at zero is at least as large as its Newton step. With no curvature, it is at least
    # so large that a move of that size shows in the value.
    linear = latitude * problem.eps * part / slopes
    newton = seen.move * jnp.minimum(size_or_one(seen.slopes / seen.bends), 1)
    least = jnp.minimum(
        finite_or_zero(jnp.where(seen.bends > 0, newton, linear)), box_widths(problem)
    )
    return jnp.where(x > 0, x, least), most


def _by_constraints(problem: Problem, known: Range, rows: Array, jacobian: Matrix) -> Range:
    """Raise the `known` range of each variable's size by what the constraints show.

    The least size is one that matters in some constraint, and the greatest one that matters in all.
    """
    x, sizes, (least, most) = jnp.abs(problem.start), jacobian.sizes, known
    spans, misses = sizes.times(x), jnp.abs(violations(*halves(rows, problem.equalities)))
    # The start's sizes are less to be trusted if it lies many times that far from a constraint.
    far = jnp.maximum(largest_finite(misses / spans), 1)
    terms = jnp.maximum(sizes.row_maxima(x), misses / x.size)
    needed = finite_or_zero(1 / sizes.rmatvec(finite_or_zero(1 / terms)))
    limit = jnp.where(x > 0, far * x, jnp.where(most > 0, far * most, jnp.inf))
    needed = jnp.minimum(jnp.minimum(needed, limit), box_widths(problem))
    reciprocals = jax.tree.map(lambda entries: finite_or_zero(1 / entries), sizes)
    allowed = finite_or_zero(reciprocals.rmatvec(jnp.abs(rows) + spans))
    return jnp.maximum(least, needed), far * jnp.maximum(most, allowed)


def _common_sizes(problem: Problem, known: Range, latitude: float) -> Array:
    """A size within each variable's range, or else 1 if that is near enough for all."""
    least, most = known
    most = jnp.maximum(jnp.minimum(jnp.where(most > 0, most, jnp.inf), box_widths(problem)), least)
    highest, lowest = largest_finite(least), 1 / max_norm(1 / most)
    common = jnp.clip(1, jnp.minimum(highest, lowest), jnp.maximum(highest, lowest))
    near = jnp.maximum(highest, 1 / lowest) <= _widened(problem, latitude)
    return jnp.where(near, 1, size_or_one(finite_or_zero(jnp.clip(common, least, most))))


def _widened(problem: Problem, latitude: float) -> float:
    """The latitude, raised to the number of variables: among many, some look odd by chance."""
    return float(max(latitude, problem.size))


def _residual_unit(
    problem: Problem, seen: Perturbed, moves: Array, may_be_small: Array | bool
) -> Array:
    """The unit of the residuals, or the square root of the objective's.

    Curvature may show that the objective is not small. It does not show that it is large, since a
    steep wall inflates it.
    """
    plain = jnp.maximum(seen.value, largest_finite(seen.slopes * moves))
    curved = jnp.maximum(plain, largest_finite(problem.start * seen.bends))
    plain, curved = (seen.start.root * jnp.sqrt(size) for size in (plain, curved))
    large = jnp.maximum(jnp.where(plain > 0, plain, curved) / GREATEST_ROOT, 1)
    root = jnp.where((curved < LEAST_ROOT) & may_be_small, curved, large)
    return power_of_two(size_or_one(finite_or_zero(root)))


def _row_units(moves: Array, rows: Array, jacobian: Matrix) -> Array:
    """Each constraint's unit: its size if that is far from 1, or else 1."""
    spans = jnp.maximum(jnp.abs(rows), jacobian.row_maxima(moves))
    odd = finite_or_zero(jnp.maximum(spans, 1 / spans)) > ROW_LATITUDE
    return jnp.where(odd, power_of_two(spans), 1)
