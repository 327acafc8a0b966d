"""What `auto` changes in Levenberg–Marquardt for a small fit: the region, and when to stop."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxtr._linalg.factor import back_substitute
from jaxtr._linalg.vectors import dot, norm
from jaxtr._problem.problem import Problem
from jaxtr._problem.rounding import has_settled
from jaxtr._problem.samples import on_batch
from jaxtr._records.iteration import Local, Point, Tracked, Trial
from jaxtr._subproblems.box import Box
from jaxtr._subproblems.quadratic import Solution, SquareRoot
from jaxtr._xla.control import cond
from jaxtr.parts._conic import Conic
from jaxtr.parts._shape import ReachShape
from jaxtr.parts.radius import Interpolated
from jaxtr.parts.subproblem import NearExact, Request

# With no `gtol`, a fit ends once its next step would leave this share of the digits alone.
DIGITS = 0.75


@dataclass(frozen=True)
class SmallFit(Conic):
    """Gauss–Newton in a region shaped by `ReachShape`, which ends once its steps are tiny."""

    def init(self, problem: Problem, point: Point) -> Any:
        state = super().init(problem, point)
        return state._replace(shape=ReachShape.first(on_batch(problem), point))

    def is_stuck(self, problem: Problem, point: Point, trial: Trial) -> Array:
        stuck = super().is_stuck(problem, point, trial)
        if problem.gtol is not None:
            return stuck
        # The next full step would be shorter than this one, as the gradient is smaller. The floor
        # keeps one lucky gradient from ending the fit.
        shrinking = jnp.clip(trial.new.optimality / trial.old.optimality, problem.eps**0.25, 1)
        return stuck | has_settled(problem, point, trial, shrinking * trial.displacement, DIGITS)


@dataclass(frozen=True)
class FullStepFirst(NearExact):
    """Tries the full Gauss–Newton step, a back substitution, before the search for a shift."""

    def solve(self, local: Local, request: Request) -> Solution:
        return _full_or(lambda: NearExact().solve(local, request), local, request, None)

    def solve_in_box(self, local: Local, request: Request, box: Box) -> Solution:
        return _full_or(lambda: NearExact().solve_in_box(local, request, box), local, request, box)


def _full_or(
    search: Callable[[], Solution], local: Local, request: Request, box: Box | None
) -> Solution:
    """The full step if it lies within the radius and the box, or else the result of `search`."""
    quadratic = local.quadratic
    assert isinstance(quadratic, SquareRoot)
    vector = -back_substitute(quadratic.root, quadratic.target)
    square = dot(quadratic.target, quadratic.target)
    full = Solution(vector, -square, square, jnp.array(False))
    allowed = (norm(vector) <= request.radius) & (box is None or jnp.all(box.inside(vector)))
    return Solution(*cond(allowed, lambda: full[:4], lambda: search()[:4]))


@dataclass(frozen=True)
class FromOne(Interpolated):
    """The default rule with a first radius of 1, for a region that `ReachShape` has sized."""

    def init(self, point: Point) -> Tracked:
        return Tracked(jnp.ones_like(point.value))

    def size(self, state: Tracked, local: Local) -> Array:
        return state.value
