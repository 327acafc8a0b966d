"""The trust-region subproblem inside a box (Lin and Moré 1999).

A projected search along the gradient finds a Cauchy step, and with it the variables to hold at
their bounds. The unconstrained solver then works on the others, and a second projected search
moves towards its answer. That repeats for as long as the search meets new bounds.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxtr._linalg.vectors import dot, max_norm, norm
from jaxtr._subproblems.quadratic import Quadratic, Solution, along
from jaxtr._xla.control import select, while_loop, zeros_like

# A Cauchy step must gain this share of the decrease that its slope predicts (Armijo's condition).
SUFFICIENT_DECREASE = 0.01
# A search shortens its step by this factor, and gives up when ten digits of it are gone.
BACKTRACK, MAX_BACKTRACKS = 0.3, 20
# Each face costs a whole solve, and the next step can meet the bounds that are left.
MAX_FACES = 6


class Box(NamedTuple):
    """Bounds on a step, with `lower ≤ 0 ≤ upper`."""

    lower: Array
    upper: Array

    def project(self, step: Array) -> Array:
        """The nearest step inside the box."""
        return jnp.clip(step, self.lower, self.upper)

    def inside(self, step: Array) -> Array:
        """Which entries lie strictly between their bounds."""
        return (step > self.lower) & (step < self.upper)

    def blocks(self, direction: Array) -> Array:
        """Which entries of a direction point through a bound that is already met."""
        return jnp.where(direction < 0, self.lower >= 0, (self.upper <= 0) & (direction > 0))


def projected_search(quadratic: Quadratic, box: Box, start: Solution, direction: Array) -> Solution:
    """Backtrack along the projection of `start + t direction` until the quadratic falls."""

    def attempt(carry: tuple[Solution, Array, Array]) -> tuple[Solution, Array, Array]:
        best, _, count = carry
        fraction = BACKTRACK ** count.astype(direction.dtype)
        candidate = along(
            quadratic, box.project(start.vector + fraction * direction), best.on_boundary
        )
        gain = candidate.decrease - start.decrease
        # From the origin the slope is known, and the gain must be a fair share of it.
        needed = jnp.where(start.decrease > 0, 0, -SUFFICIENT_DECREASE * candidate.slope)
        found = gain >= jnp.maximum(needed, 0)
        return select(found, candidate._replace(products=best.products), best), found, count + 1

    best, _, count = while_loop(
        lambda carry: ~carry[1] & (carry[2] < MAX_BACKTRACKS),
        attempt,
        (start._replace(factor=None), jnp.array(False), jnp.int32(0)),
    )
    return best._replace(products=start.products + count)


def cauchy_step(quadratic: Quadratic, box: Box, radius: Array) -> Solution:
    """A step along the projected gradient path with sufficient decrease."""
    descent = jnp.where(box.blocks(-quadratic.grad), 0, -quadratic.grad)
    descent = descent / jnp.maximum(max_norm(descent), jnp.finfo(descent.dtype).tiny)
    line = along(quadratic, descent, jnp.array(False))
    reach = radius / jnp.maximum(norm(descent), 1)
    length = jnp.where(line.curvature > 0, jnp.minimum(-line.slope / line.curvature, reach), reach)
    zero = jnp.zeros_like(radius)
    origin = Solution(jnp.zeros_like(descent), zero, zero, length >= reach, jnp.int32(1))
    return projected_search(quadratic, box, origin, length * descent)


def solve_in_box(
    quadratic: Quadratic, box: Box, radius: Array, solve: Callable[[Quadratic, Array], Solution]
) -> Solution:
    """Lower the quadratic within both the box and the radius, given a solver for the latter."""

    def on_face(carry: tuple[Solution, Array, Array]) -> tuple[Solution, Array, Array]:
        current, _, count = carry
        # A variable that rests on a bound with no slope either way may yet want to leave it.
        undecided = (quadratic.grad == 0) & (box.lower < box.upper) & (count == 0)
        free = box.inside(current.vector) | undecided
        held = jnp.where(free, 0, current.vector)
        # The held variables may use up the radius, and a solver cannot take one of zero.
        room = jnp.sqrt(jnp.maximum(radius**2 - dot(held, held), (1e-3 * radius) ** 2))
        face = solve(quadratic.restricted(free, held), room)
        target = jnp.where(free, face.vector, held)
        # Negative curvature at a stationary point serves in both directions.
        mirror = (face.slope == 0) & (norm(box.project(-target)) > norm(box.project(target)))
        target = jnp.where(mirror & free, -target, target)
        moved = projected_search(quadratic, box, current, target - current.vector)
        moved = moved._replace(
            on_boundary=face.on_boundary,
            products=moved.products + face.products + 1,
            factor=face.factor,
        )
        return moved, jnp.any(free & ~box.inside(moved.vector)), count + 1

    def first_face() -> Solution:
        return solve(quadratic.restricted(box.lower < 0, box.lower), radius)

    start = cauchy_step(quadratic, box, radius)
    start = start._replace(factor=zeros_like(jax.eval_shape(first_face).factor))
    return while_loop(
        lambda carry: carry[1] & (carry[2] < MAX_FACES),
        on_face,
        (start, jnp.array(True), jnp.int32(0)),
    )[0]
