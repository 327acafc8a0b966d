"""The barrier method's first point: from `x` alone, or with what an earlier solve found."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxtr._constrained import interior
from jaxtr._constrained.interior import Interior, Sizes, limits, signed
from jaxtr._constrained.kkt.interface import KKTSolver
from jaxtr._constrained.lagrangian import Linearisation, linearise
from jaxtr._constrained.phases import BARRIER_PER_SQUARED_ERROR
from jaxtr._linalg.vectors import finite_or_zero, halves, irregular, max_norm, norm
from jaxtr._problem.problem import Problem, violations
from jaxtr._records.iteration import work
from jaxtr._xla.control import vary, varying_axes, while_loop, zeros_like

# A cold start keeps this far from a bound, relative to the bound's size or the width of the box.
MARGIN = 0.01
# The first `μ` and the least first slack, in `Sizes`. With less, steps would jam at the bounds.
FIRST_BARRIER, LEAST_FIRST_SLACK = 0.1, 0.1
# Each trial step towards a distant constraint is this many times as long as the last.
EXPANSION = 4
# The most points that a start linearises. Constraints at very different distances are approached
# one after the other.
MAX_LINEARISATIONS = 5


def first_point(kkt: KKTSolver, problem: Problem, x: Array, exact: bool) -> tuple[Interior, Array]:
    """The first iterate and the `work` done. It has multipliers only if the start is warm."""
    warm = problem.warm_start
    if warm is None:
        linear, spent = _cold_linearisation(kkt, problem, x)
    else:
        linear, spent = _warm_linearisation(kkt, problem, x)
    x = linear.x
    grad_change = jnp.zeros_like(x)
    if exact:
        move = _typical_move(problem, x) * irregular(x)
        grad_change = finite_or_zero(jax.jvp(jax.grad(problem.value), (x,), (move,))[1])
        spent += work(1, 1, 1)
    sizes = _find_sizes(problem, linear, grad_change)
    gaps = interior.distances(problem, sizes, x)
    limited = jnp.any(jnp.isfinite(gaps)) | (linear.ineq.size > 0)
    barrier = jnp.where(limited, FIRST_BARRIER, jnp.zeros_like(linear.value))
    if warm is not None:
        return _warm_point(kkt, problem, linear, sizes, gaps, barrier), spent
    slacks = jnp.full_like(linear.ineq, LEAST_FIRST_SLACK)
    return interior.build(kkt, linear, sizes, gaps, slacks, jnp.zeros_like(x), barrier), spent


def _warm_linearisation(kkt: KKTSolver, problem: Problem, x: Array) -> tuple[Linearisation, Array]:
    """Linearise at `x`, moved off its bounds by little more than rounding."""
    near = _pushed_inside(problem, x, problem.eps**0.75)
    return _linearised_repeatedly(kkt, problem, x, near, lambda linear: linear.x)


def _cold_linearisation(kkt: KKTSolver, problem: Problem, x: Array) -> tuple[Linearisation, Array]:
    """Linearise inside the bounds, and near enough to the constraints to measure `Sizes`."""
    inside = _pushed_inside(problem, x, MARGIN)
    return _linearised_repeatedly(kkt, problem, x, inside, partial(_approach, problem))


def _linearised_repeatedly(
    kkt: KKTSolver,
    problem: Problem,
    x: Array,
    first: Array,
    onward: Callable[[Linearisation], Array],
) -> tuple[Linearisation, Array]:
    """Linearise at `first`, and then at `onward(linear)` for as long as that is another point.

    If a linearisation is not finite, the last one is at `x`, moved inside its bounds.
    """

    def evaluate(carry: tuple[Array, Array, Linearisation, Array]) -> Any:
        left, place, _, spent = carry
        linear, more = linearise(kkt, problem, place)
        finite = jnp.isfinite(sum(map(max_norm, jax.tree.leaves(linear))))
        after = jnp.where(finite, onward(linear), _pushed_inside(problem, x, MARGIN))
        left = jnp.where(finite, left - 1, jnp.minimum(left - 1, 1))
        return jnp.where(max_norm(after - place) > 0, left, 0), after, linear, spent + more

    blank = zeros_like(jax.eval_shape(partial(linearise, kkt, problem), x))
    start: Any = vary((jnp.int32(MAX_LINEARISATIONS), first, *blank), varying_axes(x))
    return while_loop(lambda carry: carry[0] > 0, evaluate, start)[2:]


def _approach(problem: Problem, linear: Linearisation) -> Array:
    """Move towards very distant constraints, by a line search on their violation.

    The point stays where it is unless the violation keeps falling for over `1/√ε` times its size.
    `Sizes` taken that far from the constraints would lose them in the rounding of the objective.
    """
    x, typical = linear.x, _typical_move(problem, linear.x)
    weights = finite_or_zero(1 / linear.jacobian.row_maxima(typical))
    distances = weights * linear.violations
    weights /= max_norm(distances)
    descent = -typical * linear.jacobian.rmatvec(weights * (distances / max_norm(distances)))
    direction = typical * descent / max_norm(descent)

    def place(length: Array) -> Array:
        return _pushed_inside(problem, x + length * direction, MARGIN)

    def expand(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        length, least, _ = carry
        eq, ineq = halves(problem.constraints(place(EXPANSION * length)), problem.equalities)
        violation = norm(weights * violations(eq, ineq))
        on = (violation <= least) & (violation > 0) & (length < problem.eps**-3)
        return jnp.where(on, EXPANSION * length, length), jnp.where(on, violation, least), on

    first = norm(weights * linear.violations)
    length, least, _ = while_loop(
        lambda carry: carry[2], expand, (jnp.ones_like(first), first, first > 0)
    )
    distant = max_norm(finite_or_zero((place(length) - x) / typical)) > problem.eps**-0.5
    return jnp.where(distant & (least < (1 - problem.eps**0.5) * first), place(length), x)


def _warm_point(
    kkt: KKTSolver, problem: Problem, linear: Linearisation, sizes: Sizes, gaps: Array, cold: Array
) -> Interior:
    """Put a warm start on the central path, for a `μ` that suits its error, up to `cold`."""
    assert problem.warm_start is not None
    multipliers, last = problem.warm_start
    eq, ineq = halves(finite_or_zero(multipliers * sizes.constraints / sizes.value), linear.eq.size)
    multipliers = jnp.concatenate([eq, ineq := jnp.maximum(ineq, 0)])
    grad = linear.lagrangian_grad(multipliers * sizes.value / sizes.constraints)
    grad *= sizes.x / sizes.value
    # A bound's multiplier is read from the gradient, so it stays right when `x` has been shifted.
    forces = jnp.where(gaps / sizes.x < signed(grad), signed(grad), 0)
    unexplained = max_norm(grad - forces[0] + forces[1])
    error = jnp.maximum(max_norm(linear.violations / sizes.constraints), 0.1 * unexplained)
    barrier = jnp.maximum(finite_or_zero(last / sizes.value), BARRIER_PER_SQUARED_ERROR * error**2)
    barrier = jnp.minimum(jnp.maximum(barrier, problem.eps**2), cold)

    def central_gap(force: Array) -> Array:
        return barrier / jnp.maximum(force, jnp.sqrt(barrier))

    room = jnp.minimum(central_gap(forces), MARGIN) * sizes.x
    wider = jnp.where(jnp.isinf(gaps), 0, jnp.maximum(room - gaps, 0))
    offset = wider[0] - wider[1]
    gaps, slacks = gaps + signed(offset), central_gap(ineq)
    here = interior.build(kkt, linear, sizes, gaps, slacks, offset, barrier)
    forces = jnp.concatenate([finite_or_zero(forces / sizes.x), interior.sides(ineq, 0)], axis=1)
    return here.with_duals(multipliers, jnp.maximum(forces * here.gaps, barrier))


def _pushed_inside(problem: Problem, x: Array, share: Array | float) -> Array:
    """The nearest point that keeps a margin from each bound, of `share` times the bound's size.

    The margin is at most `MARGIN` times the width of the box.
    """
    if problem.bounds is None:
        return x
    lower, upper = bounds = limits(problem)
    sizes = jnp.maximum(jnp.abs(finite_or_zero(bounds)), 1)
    margin = jnp.minimum(share * sizes, MARGIN * (upper - lower))
    margin = jnp.where(margin > 0, margin, 0)
    return jnp.clip(x, lower + margin[0], upper - margin[1])


def _find_sizes(problem: Problem, linear: Linearisation, grad_change: Array) -> Sizes:
    """Size each function by its change over a typical move; `grad_change` is the gradient's."""
    x = _typical_move(problem, linear.x)
    # At a stationary start the slope would give no unit.
    value = jnp.maximum(max_norm(linear.grad * x), 0.1 * max_norm(grad_change * x))
    changes = linear.jacobian.row_maxima(x)
    sizes = (value, jnp.maximum(changes, jnp.abs(linear.constraints)))
    value, constraints = (jnp.where(size > 0, size, 1) for size in sizes)
    gaps = finite_or_zero(jnp.min(jnp.abs(linear.x - limits(problem)), axis=0))
    return Sizes(x, value, constraints, jnp.maximum(gaps, x))


def _typical_move(problem: Problem, x: Array) -> Array:
    """The size of each variable, or the width of its box if less: zero if it cannot move."""
    lower, upper = bounds = limits(problem)
    inside = jnp.all(signed(x) > bounds * signed(jnp.ones_like(x)), axis=0)
    return jnp.where(inside, jnp.minimum(jnp.maximum(jnp.abs(x), 1), upper - lower), 0)
