"""Levenberg–Marquardt for a small fit, in a region that the residuals themselves shape.

A parameter's size says little of how far it may move: an amplitude may grow a thousandfold in one
step, and the centre of a narrow line hardly at all. Its *reach* does: the distance over which its
own column of the Jacobian changes by as much as its length. That is infinite for a linear one.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxtr._linalg.factor import back_substitute
from jaxtr._linalg.vectors import dot, finite_or_zero, norm, row_squares, size_or_one
from jaxtr._problem.problem import Problem
from jaxtr._problem.rounding import has_settled
from jaxtr._records.iteration import Local, Point, Step, Tracked, Trial, work
from jaxtr._subproblems.box import Box
from jaxtr._subproblems.quadratic import Root
from jaxtr._xla.control import cond
from jaxtr.parts._model import Model
from jaxtr.parts._scaling import MEMORY, Shape
from jaxtr.parts.curvature import GaussNewton
from jaxtr.parts.curvature._hessian import columns
from jaxtr.parts.radius._by_ratio import Interpolated, first_radius
from jaxtr.parts.subproblem import NearExact, Request

# In the first region, a variable may move by so many reaches, and change the residuals by so many
# times their length. The results are much the same from a third to three.
ROOM = 2.0
# With no `gtol`, a fit ends once its next step would leave this share of the digits alone.
DIGITS = 0.75
# A step is poor below this ratio.
TRUSTED = 0.6


class _State(NamedTuple):
    curvature: tuple[Array, Array]
    shape: Shape
    reach: Array
    """As it was at the start."""
    unit: Array
    """The length, before `shape.scale` is divided by it, of the first radius."""
    by_size: Array
    moved: Array


@dataclass(frozen=True)
class Fitting(Model):
    """The Gauss–Newton model. Its first region has a radius of 1.

    Attributes:
        by_size: Shape the region as `Conic` does, by the variables' sizes. That takes another way
            into a valley, and so suits a second try.
    """

    by_size: bool = False

    @property
    def provides(self) -> frozenset[str]:
        return GaussNewton.provides

    def for_second_try(self) -> "Fitting":
        return replace(self, by_size=True)

    def init(self, problem: Problem, point: Point) -> _State:
        x, curvature = point.x, GaussNewton().init(problem, point)
        reach = jnp.ones_like(x) if self.by_size else ROOM * _reach(problem, x)
        unit = 0 * point.value if self.by_size else ROOM * jnp.sqrt(2 * point.value)
        return _State(
            curvature, Shape.ball(x), reach, unit, jnp.array(self.by_size), jnp.array(True)
        )

    def step(
        self,
        state: _State,
        problem: Problem,
        point: Point,
        radius: Callable[[Local], Array],
        stationary: Array,
    ) -> tuple[Step, _State, Array]:
        refresh = partial(_refreshed, state, problem, point)
        state, spent = cond(state.moved, refresh, lambda: (state, work()))
        quadratic, scale, box = Root(*state.curvature), state.shape.scale, problem.box(point.x)
        local = Local(point.x, quadratic.scaled(scale), scale=scale)
        size, no = radius(local), jnp.array(False)

        # Most steps are full ones, which take a fraction of the work.
        vector = -back_substitute(quadratic.root, quadratic.target)
        gain = dot(quadratic.target, quadratic.target) / 2
        full = Step(vector, gain, norm(scale * vector), size, no, no)
        allowed = (full.length <= size) & (box is None or jnp.all(box.inside(vector)))
        step = cond(allowed, lambda: full, partial(_damped, local, size, box))
        return step, state, spent

    def update(self, state: _State, problem: Problem, trial: Trial) -> _State:
        # After a poor step the region must not widen for a variable that has lost its effect. Both
        # factors of a product would keep their ratio, and slide to zero if its sign is wrong.
        fading = jnp.where(trial.accepted & (trial.ratio > TRUSTED) & ~state.by_size, MEMORY, 1)
        shape = state.shape._replace(
            diagonal=fading.astype(trial.ratio.dtype) * state.shape.diagonal
        )
        return state._replace(shape=shape, moved=trial.accepted)

    def is_stuck(self, problem: Problem, point: Point, trial: Trial) -> Array:
        stuck = super().is_stuck(problem, point, trial)
        if problem.gtol is not None:
            return stuck
        # The next full step would be shorter than this one, as the gradient is smaller. The floor
        # keeps one lucky gradient from ending the fit.
        shrinking = jnp.clip(trial.new.optimality / trial.old.optimality, problem.eps**0.25, 1)
        return stuck | has_settled(problem, point, trial, shrinking * trial.displacement, DIGITS)

    def region(self, state: _State) -> Array:
        return 1 / state.shape.scale

    def effects(self, state: _State) -> Array:
        return jnp.sqrt(Root(*state.curvature).diagonal)


@dataclass(frozen=True)
class FromOne(Interpolated):
    """The default rule, for a region whose shape has settled its first size too."""

    def init(self, point: Point) -> Tracked:
        return Tracked(jnp.ones_like(point.value))

    def size(self, state: Tracked, local: Local) -> Array:
        return state.value


def _reach(problem: Problem, x: Array) -> Array:
    residuals, sizes = problem.residuals, size_or_one(x)
    assert residuals is not None

    def derivatives(unit: Array) -> Any:
        move = (unit * sizes,)
        return jax.jvp(lambda x: jax.jvp(residuals, (x,), move)[1], (x,), move)

    first, second = (row_squares(finite_or_zero(each)) for each in columns(derivatives, problem))
    # A variable with no effect yet has shown nothing but its size.
    return sizes * jnp.where(first / second > 0, jnp.sqrt(first / second), 1)


def _refreshed(state: _State, problem: Problem, point: Point) -> tuple[_State, Array]:
    curvature, spent = GaussNewton().refresh(state.curvature, problem, point)
    x, diagonal = point.x, Root(*curvature).diagonal

    def by_reach() -> tuple[Shape, Array]:
        largest = jnp.maximum(diagonal, state.shape.diagonal)
        # The start's reach is out of date once the variable has gone farther than that.
        reach = jnp.maximum(state.reach, ROOM * jnp.abs(x - problem.start))
        scale = jnp.maximum(finite_or_zero(jnp.sqrt(largest) / state.unit), 1 / reach)
        return Shape(largest, jnp.where(scale > 0, scale, 1)), state.unit

    def by_size() -> tuple[Shape, Array]:
        shape = state.shape.adapted(diagonal, x)
        unit = jnp.where(state.unit > 0, state.unit, first_radius(x, shape.scale))
        return shape._replace(scale=shape.scale / unit), unit

    shape, unit = cond(state.by_size, by_size, by_reach)
    return state._replace(curvature=curvature, shape=shape, unit=unit), spent


def _damped(local: Local, radius: Array, box: Box | None) -> Step:
    scale, solver, request = local.scale, NearExact(), Request(radius)
    if box is None:
        found = solver.solve(local, request)
    else:
        found = solver.solve_in_box(local, request, Box(box.lower * scale, box.upper * scale))
    vector, concave = found.vector, jnp.array(False)
    return Step(vector / scale, found.decrease, norm(vector), radius, found.on_boundary, concave)
