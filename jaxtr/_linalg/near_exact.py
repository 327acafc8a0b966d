"""The trust-region subproblem, solved nearly exactly (Moré and Sorensen 1983).

The minimiser of `gᵀw + ½ wᵀBw` in `‖w‖ ≤ Δ` solves `(B + λI) w = −g` for a shift `λ ≥ 0` that
makes `B + λI` positive semidefinite. Every shift that factorises bounds the best decrease by
`½ (λΔ² − gᵀw)`, so the search ends when a step inside the region comes close to that bound.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxtr._linalg.control import cond, select, while_loop, zeros_like
from jaxtr._linalg.factor import Factor
from jaxtr._linalg.planar import planar
from jaxtr._linalg.quadratic import Dense, Root, Solution
from jaxtr._linalg.vectors import boundary_root, dot, irregular, max_norm, norm

MAX_FACTORISATIONS = 40


class _Search(NamedTuple):
    shift: Array
    lowest: Array
    highest: Array
    best: Solution
    done: Array
    iterations: Array


def near_exact(quadratic: Dense | Root, radius: Array, tolerance: float = 0.01) -> Solution:
    """Return a step with at least `1 − tolerance` of the greatest decrease in the region."""
    if isinstance(quadratic, Dense) and len(quadratic.grad) <= 2:
        return planar(quadratic, radius)
    factor, newton = quadratic.shifted(jnp.zeros_like(radius))
    slope = dot(quadratic.grad, newton)
    return cond(
        factor.positive & (dot(newton, newton) <= radius**2),
        lambda: Solution(newton, slope, -slope, jnp.array(False), jnp.int32(0), factor),
        lambda: _search(quadratic, radius, tolerance, _next_shift(0, factor, newton, radius)),
    )


def _next_shift(shift: Array | float, factor: Factor, step: Array, radius: Array) -> Array:
    """Newton's method on `1/‖w(λ)‖ = 1/Δ`, which is nearly linear in `λ`."""
    length = norm(step)
    change = (length / radius - 1) / factor.inverse_form(step / length)
    return jnp.where(factor.positive, shift + change, jnp.nan)


def _search(quadratic: Dense | Root, radius: Array, tolerance: float, guess: Array) -> Solution:
    grad, size = quadratic.grad, quadratic.norm
    precision = jnp.finfo(grad.dtype)
    largest = jnp.maximum(max_norm(grad), precision.tiny)
    pull = largest * norm(grad / largest) / radius
    # Below this shift, negative curvature cannot be told from rounding.
    rounding = precision.eps ** (2 if isinstance(quadratic, Root) else 1) * size

    def safeguarded(shift: Array, lowest: Array, highest: Array) -> Array:
        middle = jnp.sqrt(jnp.maximum(lowest, 1e-4 * highest)) * jnp.sqrt(highest)
        return jnp.where((shift > lowest) & (shift < highest), shift, middle)

    def refine(search: _Search) -> _Search:
        shift = search.shift
        factor, step = quadratic.shifted(shift)
        usable = factor.positive & jnp.isfinite(dot(step, step))
        short = usable & (dot(step, step) < radius**2)
        candidate, least_eigenvalue = cond(
            short,
            lambda: _extended(quadratic, factor, step, shift, radius, rounding),
            lambda: (_cut(grad, factor, step, shift, radius), shift),
        )
        bound = (shift * radius**2 - dot(grad, step)) / 2
        improved = usable & (candidate.decrease >= search.best.decrease)
        lowest = jnp.where(short, jnp.maximum(search.lowest, shift - least_eigenvalue), shift)
        highest = jnp.where(short, shift, search.highest)
        # In the hard case Newton's shift falls below the pole, which `lowest` then hugs.
        newton = _next_shift(shift, factor, step, radius)
        hugging = lowest + tolerance / 2 * jnp.minimum(lowest, highest - lowest)
        proposal = jnp.where(short & ~(newton > lowest), hugging, newton)
        done = usable & (candidate.decrease >= (1 - tolerance) * bound)
        return _Search(
            safeguarded(proposal, lowest, highest),
            lowest,
            highest,
            select(improved, candidate, search.best),
            done | (short & (shift <= 4 * rounding)) | (lowest >= highest),
            search.iterations + 1,
        )

    lowest = jnp.maximum(jnp.maximum(-jnp.min(quadratic.diagonal), pull - size), 0)
    highest = 1.01 * (pull + size) + precision.tiny
    # With no guess, the shift that suits the most negative diagonal entry is a good one.
    guess = jnp.where(guess > 0, guess, jnp.where(lowest > 0, lowest + pull / 2, jnp.nan))
    factor = zeros_like(jax.eval_shape(quadratic.shifted, radius)[0])
    zero, no = jnp.zeros_like(radius), jnp.array(False)
    nothing = Solution(jnp.zeros_like(grad), zero, zero, no, jnp.int32(0), factor)
    start = _Search(safeguarded(guess, lowest, highest), lowest, highest, nothing, no, jnp.int32(0))
    return while_loop(lambda s: ~s.done & (s.iterations < MAX_FACTORISATIONS), refine, start).best


def _cut(grad: Array, factor: Factor, step: Array, shift: Array, radius: Array) -> Solution:
    """Shorten a step that leaves the region."""
    fraction = radius / norm(step)
    slope = fraction * dot(grad, step)
    curvature = -fraction * slope - shift * radius**2
    return Solution(fraction * step, slope, curvature, jnp.array(True), jnp.int32(0), factor)


def _extended(
    quadratic: Dense | Root,
    factor: Factor,
    step: Array,
    shift: Array,
    radius: Array,
    rounding: Array,
) -> tuple[Solution, Array]:
    """Carry a short step to the boundary along negative curvature, if there is any.

    Also returns an upper bound on the least eigenvalue of `B + λI`, from inverse iteration.
    """
    grad = quadratic.grad
    # Starting in the range of `B` leaves alone a variable that the objective does not use.
    source = factor.solve(quadratic.product(irregular(grad)))
    source = source / norm(source)
    image = factor.solve(shift * source)
    flattest = image / norm(image)
    least_eigenvalue = shift * dot(source, flattest) / norm(image)

    square, overlap = dot(step, step), dot(step, flattest)
    distance = jnp.where(overlap < 0, -1, 1) * boundary_root(square, jnp.abs(overlap), 1.0, radius)
    gain = shift * (radius**2 - square) - distance**2 * least_eigenvalue
    helps = (gain > 0) & (least_eigenvalue < (1 - 1e-3) * shift - 4 * rounding)
    distance, flattest = jnp.where(helps, distance, 0), jnp.where(helps, flattest, 0)
    vector = step + distance * flattest
    slope = dot(grad, vector)
    decrease = (shift * square - dot(grad, step) + jnp.where(helps, gain, 0)) / 2
    on_boundary = helps | (4 * square > radius**2)
    solution = Solution(vector, slope, -2 * (decrease + slope), on_boundary, jnp.int32(0), factor)
    return solution, jnp.where(least_eigenvalue > 0, least_eigenvalue, shift)
