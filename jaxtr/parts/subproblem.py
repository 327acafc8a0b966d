"""Ways to lower the model inside the trust region."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtr._linalg.vectors import dot, norm
from jaxtr._records.iteration import Local
from jaxtr._subproblems.box import Box, solve_in_box
from jaxtr._subproblems.definite import definite_solve
from jaxtr._subproblems.dogleg import cauchy_point, dogleg
from jaxtr._subproblems.near_exact import near_exact
from jaxtr._subproblems.quadratic import Factorisable, Quadratic, Solution
from jaxtr._subproblems.truncated_cg import truncated_cg

__all__ = [
    "ClosedForm",
    "Dogleg",
    "NearExact",
    "QuasiNewton",
    "Request",
    "Solution",
    "Subproblem",
    "TruncatedCG",
]

# At a minimum the search for negative curvature finds none, so it ends after this many products.
EXPLORING = 30


class Request(NamedTuple):
    """What a subproblem solver is asked for: a step within `radius`."""

    radius: Array
    tolerance: Array | float = 0.0
    """How far an iterative solver should reduce its residual."""
    stationary: Array | bool = False
    """Whether only negative curvature is of interest."""


@dataclass(frozen=True)
class Subproblem:
    """Finds a `w` that lowers `gᵀw + ½ wᵀBw`.

    The horizon turns `w` into the step `w / (1 + hᵀw)` and cuts that to the radius, so a solver
    may ignore `local.horizon`.
    """

    needs: ClassVar[frozenset[str]] = frozenset()
    """What the curvature must provide."""
    takes_bounds: ClassVar[bool] = False

    def solve(self, local: Local, request: Request) -> Solution:
        """Solve without bounds."""
        raise NotImplementedError

    def solve_in_box(self, local: Local, request: Request, box: Box) -> Solution:
        """Solve within bounds, by the projected searches of Lin and Moré (1999)."""

        def on_face(quadratic: Quadratic, radius: Array) -> Solution:
            return self.solve(local._replace(quadratic=quadratic), request._replace(radius=radius))

        return solve_in_box(local.quadratic, box, request.radius, on_face)


@dataclass(frozen=True)
class NearExact(Subproblem):
    """The method of Moré and Sorensen (1983), with the hard case. It factorises `B + λI`.

    Attributes:
        tolerance: The share of the greatest decrease in the region that a step may miss.
    """

    tolerance: float = 0.01
    needs = frozenset({"factor"})
    takes_bounds = True

    def solve(self, local: Local, request: Request) -> Solution:
        assert isinstance(local.quadratic, Factorisable)
        return near_exact(local.quadratic, request.radius, self.tolerance)


@dataclass(frozen=True)
class TruncatedCG(Subproblem):
    """Conjugate gradients (Steihaug 1983), with at most `max_products` products a step."""

    max_products: int = 2000
    needs = frozenset({"product"})
    takes_bounds = True

    def solve(self, local: Local, request: Request) -> Solution:
        # In exact arithmetic n iterations would do; rounding can ask for several times that.
        radius, tolerance, stationary = request
        limit = jnp.where(stationary, EXPLORING, min(self.max_products, 10 * local.x.size))
        return truncated_cg(local.quadratic, radius, tolerance, limit, stationary)


@dataclass(frozen=True)
class QuasiNewton(Subproblem):
    """`−B⁻¹g`, cut to the radius. It needs only the inverse of `B`, shifted if indefinite."""

    needs = frozenset({"solve"})
    takes_bounds = True

    def solve(self, local: Local, request: Request) -> Solution:
        quadratic = local.quadratic
        return _cut(quadratic.grad, -definite_solve(quadratic)(quadratic.grad), request.radius)

    def solve_in_box(self, local: Local, request: Request, box: Box) -> Solution:
        """A Cauchy step picks the variables to hold, and the rest take a projected full step."""
        quadratic = local.quadratic
        grad = quadratic.grad
        descent = jnp.where(box.blocks(-grad), 0, -grad)
        initial = quadratic.precondition or (lambda vector: vector)
        # Only a multiple of the gradient is sure to descend once it is projected.
        descent *= dot(descent, initial(descent)) / dot(descent, descent)
        cauchy = box.project(_cut(grad, descent, request.radius).vector)
        free = box.inside(cauchy)
        reduced = free * grad
        solve_free = quadratic.solve_free
        solved = solve_free(reduced, free) if solve_free else definite_solve(quadratic)(reduced)
        newton = jnp.where(free, -solved, cauchy)
        full = _cut(grad, newton, request.radius)
        projected = box.project(full.vector)
        # Projection can turn a full step uphill, and then the Cauchy step stands in.
        descends = dot(grad, projected) < 0.1 * jnp.maximum(full.slope, dot(grad, cauchy))
        vector = jnp.where(descends, projected, cauchy)
        slope = dot(grad, vector)
        return Solution(vector, slope, slope * full.curvature / full.slope, full.on_boundary)


def _cut(grad: Array, newton: Array, radius: Array) -> Solution:
    fraction = jnp.minimum(radius / norm(newton), 1)
    slope = fraction * dot(grad, newton)
    return Solution(fraction * newton, slope, -fraction * slope, fraction < 1)


@dataclass(frozen=True)
class Dogleg(Subproblem):
    """From the conic Cauchy point towards the conic Newton point, as far as the region allows.

    An indefinite `B` is shifted to find the Newton point. The step cannot leave an exact saddle.
    """

    needs = frozenset({"product", "solve"})

    def solve(self, local: Local, request: Request) -> Solution:
        return dogleg(local.quadratic, request.radius, local.horizon)


@dataclass(frozen=True)
class ClosedForm(Subproblem):
    """The conic Cauchy point `−τg`, with `τ = min(1 / (γ − hᵀg), Δ / ‖g‖)` and `γ = gᵀBg / gᵀg`.

    With a scalar curvature it is the model's minimiser whenever that lies inside the region.
    """

    needs = frozenset({"product"})

    def solve(self, local: Local, request: Request) -> Solution:
        return cauchy_point(local.quadratic, request.radius, local.horizon)
