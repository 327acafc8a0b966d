"""The trust-region subproblem, solved nearly exactly (Moré and Sorensen 1983).

The minimiser of `gᵀw + ½ wᵀBw` in `‖w‖ ≤ Δ` solves `(B + λI) w = −g` for a shift `λ ≥ 0` that
makes `B + λI` positive semidefinite. Every shift that factorises bounds the best decrease by
`½ (λΔ² − gᵀw)`, so the search ends when a step inside the region comes close to that bound.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtr._linalg.factor import Factor
from jaxtr._linalg.vectors import boundary_root, dot, finite_or_zero, irregular, max_norm, norm
from jaxtr._subproblems.planar import planar
from jaxtr._subproblems.quadratic import Dense, FactorKey, Shiftable, Solution, Sparse, SquareRoot
from jaxtr._xla.control import cond, optimisation_barrier, select, while_loop, zeros_like
from jaxtr._xla.reductions import largest

T = TypeVar("T")

# A handful is usual. This ends a search that rounding or a NaN keeps from closing its bracket.
MAX_FACTORISATIONS = 40


class _ShiftSearch(NamedTuple):
    """The search for the shift, which lies between `lowest` and `highest`."""

    shift: Array
    lowest: Array
    highest: Array
    flattest: Array
    """Inverse iteration's estimate of the direction of least curvature."""
    solution: Solution
    attempts: Array
    """How many factorisations are left; none once the solution is good enough."""


class _Shifted(NamedTuple):
    """What one factorisation of `B + λI` tells."""

    shift: Array
    step: Array
    """`−(B + λI)⁻¹g`."""
    flattest: Array
    least: Array
    """The curvature of `B + λI` along `flattest`, which bounds its least eigenvalue from above."""


def near_exact(quadratic: Shiftable, radius: Array, tolerance: float = 0.01) -> Solution:
    """Return a step with at least `1 − tolerance` of the greatest decrease in the region."""
    if isinstance(quadratic, Dense) and len(quadratic.grad) <= 2:
        return planar(quadratic, radius)
    grad, size = quadratic.grad, quadratic.norm
    eps = jnp.finfo(grad.dtype).eps

    def only_if(wanted: Array, solve: Callable[[], T], otherwise: T) -> T:
        """Skip an unwanted solve if it is costly. For a cheap one, a branch would cost more."""
        return cond(wanted, solve, lambda: otherwise) if quadratic.costly else solve()

    def refine(search: _ShiftSearch) -> _ShiftSearch:
        # The barrier keeps what follows inside the loop, where it fuses and so compiles sooner.
        shift, reach, scale = optimisation_barrier((search.shift, radius, size))
        # Below this shift, negative curvature cannot be told from rounding.
        rounding = 4 * eps ** (2 if quadratic.semidefinite else 1) * scale
        factor, step = quadratic.shifted(shift)
        usable = factor.positive & jnp.isfinite(dot(step, step))
        short = usable & (dot(step, step) <= reach**2)

        found, distance = _Shifted(shift, step, search.flattest, shift), jnp.zeros_like(shift)
        if not quadratic.semidefinite:
            flatter = partial(_inverse_iteration, found, factor, scale, usable)
            found = only_if(short & (shift > 0), flatter, found)
            concave = short & (found.least < (1 - 1e-3) * shift - rounding)
            distance = jnp.where(concave, _extension(found, reach), 0)
        solution = _solution(grad, found, distance, reach, usable)
        kept = FactorKey(quadratic.weights, shift) if isinstance(quadratic, Sparse) else factor
        solution = solution._replace(factor=search.solution.factor and kept)

        lowest = jnp.maximum(search.lowest, jnp.where(short, shift - found.least, shift))
        highest = jnp.where(short, shift, search.highest)
        bound = (shift * reach**2 - dot(grad, step)) / 2
        close = (solution.decrease >= (1 - tolerance) * bound) | (lowest >= highest)
        done = (usable & close) | (short & (shift <= rounding))

        # In the hard case Newton's shift falls below the pole, so try just above `lowest` instead.
        newton = only_if(usable & ~done, partial(_newton_shift, found, factor, reach), shift)
        near_pole = lowest + tolerance / 2 * jnp.minimum(lowest, highest - lowest)
        shift = jnp.where(short & ~(newton > lowest), near_pole, newton)
        # Bisect the logarithm, which a lower end of zero would never leave.
        middle = jnp.sqrt(jnp.maximum(lowest, 1e-4 * highest)) * jnp.sqrt(highest)
        shift = jnp.where(usable & (shift > lowest) & (shift < highest), shift, middle)
        # The last attempt is at a shift that is sure to factorise.
        shift = jnp.where(search.attempts == 2, highest, shift)
        attempts = jnp.where(done, 0, search.attempts - 1)
        return _ShiftSearch(shift, lowest, highest, found.flattest, solution, attempts)

    start = _first_search(quadratic, size, radius)
    return while_loop(lambda search: search.attempts > 0, refine, start).solution


def _first_search(quadratic: Shiftable, size: Array, radius: Array) -> _ShiftSearch:
    """Bracket the shift. The first is 0, unless that is known to be too small."""
    grad, tiny = quadratic.grad, jnp.finfo(size.dtype).tiny
    unit = jnp.maximum(max_norm(grad), tiny)
    pull = unit * norm(grad / unit) / radius
    most_negative = largest(-quadratic.diagonal)
    lowest = jnp.maximum(jnp.maximum(most_negative, pull - size), 0)
    shift = jnp.where(most_negative > 0, lowest + pull / 2, lowest)
    # Starting in the range of `B` leaves alone a variable that the objective does not use.
    flattest = jnp.zeros_like(grad)
    if not quadratic.semidefinite:
        flattest = finite_or_zero(quadratic.product(irregular(grad)) / size)
    factor: Factor | FactorKey | None = None
    if isinstance(quadratic, Sparse) and quadratic.semidefinite:
        factor = FactorKey(quadratic.weights, shift)
    if isinstance(quadratic, Dense | SquareRoot):
        factor = zeros_like(jax.eval_shape(quadratic.shifted, radius)[0])
    placeholder = Solution(grad, pull, pull, jnp.array(False), jnp.int32(0), factor)
    highest = 1.01 * (pull + size) + tiny
    return _ShiftSearch(
        shift, lowest, highest, flattest, placeholder, jnp.int32(MAX_FACTORISATIONS)
    )


def _newton_shift(found: _Shifted, factor: Factor, radius: Array) -> Array:
    """Newton's method on `1/‖w(λ)‖ = 1/Δ`, which is nearly linear in `λ`."""
    length = norm(found.step)
    return found.shift + (length / radius - 1) / factor.inverse_form(found.step / length)


def _inverse_iteration(found: _Shifted, factor: Factor, size: Array, usable: Array) -> _Shifted:
    """One step of inverse iteration. `size` keeps its square in range."""
    image = factor.solve(size * found.flattest)
    square = dot(image, image)
    least = size * dot(found.flattest, image) / square
    flatter = found._replace(flattest=image * lax.rsqrt(square), least=least)
    return select(usable & (least > 0) & (least < jnp.inf), flatter, found)


def _extension(found: _Shifted, radius: Array) -> Array:
    """How far to carry a short step along `flattest`: to the boundary, if that gains anything."""
    square, overlap = dot(found.step, found.step), dot(found.step, found.flattest)
    distance = jnp.where(overlap < 0, -1, 1) * boundary_root(square, jnp.abs(overlap), 1.0, radius)
    return jnp.where(found.shift * (radius**2 - square) > distance**2 * found.least, distance, 0)


def _solution(
    grad: Array, found: _Shifted, distance: Array, radius: Array, usable: Array
) -> Solution:
    """The step, cut to the radius or carried `distance` further. Zero if it is not `usable`."""
    shift, step, flattest, least = found
    fraction = jnp.minimum(radius / norm(step), 1)
    vector = jnp.where(usable, fraction * step + distance * flattest, 0)
    slope = dot(grad, vector)
    shifted = fraction * (fraction * dot(grad, step) - 2 * slope) + distance**2 * least
    curvature = jnp.where(usable, shifted - shift * dot(vector, vector), 0)
    held_back = (distance != 0) | (fraction < 1) | ((shift > 0) & (2 * norm(step) > radius))
    return Solution(vector, slope, curvature, held_back, jnp.int32(0))
