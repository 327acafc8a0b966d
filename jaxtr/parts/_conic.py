"""The conic model: a curvature, a horizon and a subproblem solver, working together."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtr._linalg.vectors import dot, norm
from jaxtr._problem.problem import Problem
from jaxtr._problem.rounding import gains_only_rounding
from jaxtr._records.algebra import Algebra
from jaxtr._records.iteration import Local, Point, Step, Trial, work
from jaxtr._subproblems.box import Box
from jaxtr._subproblems.quadratic import Factorisable, Operator, Quadratic, Solution, Sparse
from jaxtr._xla.control import cond, select
from jaxtr.parts._jacobi import EstimatedJacobi, ExactJacobi, first_jacobi
from jaxtr.parts._released import ReleasedMembers
from jaxtr.parts._shape import ReachShape, Shape
from jaxtr.parts._third import ThirdDerivative, correction
from jaxtr.parts.curvature import Curvature
from jaxtr.parts.horizon import Horizon, Ray
from jaxtr.parts.subproblem import Request, Subproblem

# The loosest and the tightest reduction of the residual that an iterative solver is asked for.
LOOSEST, TIGHTEST = 0.5, 0.01
# The share of the way to a bound that is allowed, once the objective was not finite there. With
# more, the variable would reach an overflow before the others had moved.
FRACTION_TO_BOUNDARY = 0.5


class _ConicState(NamedTuple):
    curvature: Any
    horizon: Any
    shape: Shape | ReachShape | None
    jacobi: EstimatedJacobi | ExactJacobi | None
    moved: Array | None
    """Whether an exact curvature has yet to see this point."""
    first_optimality: Array
    room: Any
    """The share of the way to its bounds that each variable may go in one step."""


@dataclass(frozen=True)
class Conic(ReleasedMembers):
    """The model `gᵀw + ½ wᵀBw` with `w = s / (1 − hᵀs)`.

    Attributes:
        curvature: Where `B` comes from.
        subproblem: How the model is lowered inside the region.
        horizon: Where `h` comes from. The default is none, which makes the model quadratic.
        scaling: Make units matter less: shape the region by the diagonal of `B`, or, given only
            products, precondition with an estimate of it once conjugate gradients struggle.
        correction: Bend the step by `−½ (B + λI)⁻¹ ∇³f[s, s]`, to follow a curved valley.
    """

    curvature: Curvature
    subproblem: Subproblem
    horizon: Horizon = Horizon()
    scaling: bool = False
    correction: bool = False

    def __post_init__(self) -> None:
        require(self.subproblem, self.curvature)
        name = type(self.curvature).__name__
        if self.scaling and "factor" not in self.provides and not self.counts_products:
            raise ValueError(f"scaling needs the diagonal of a matrix, and {name} has none.")
        if self.correction and "factor" not in self.subproblem.needs:
            raise ValueError("correction needs the factorisation that only NearExact makes.")
        if (self.correction or self.horizon.order == 3) and not self.curvature.exact:
            raise ValueError(f"A third derivative is of no use with {name}, which is not exact.")

    @property
    def provides(self) -> frozenset[str]:
        return self.curvature.provides

    @property
    def sees_saddles(self) -> bool:
        return self.curvature.order == 2

    @property
    def counts_products(self) -> bool:
        """Whether each product with its quadratic is a pass through the objective."""
        return self.curvature.exact and "factor" not in self.provides

    @property
    def algebra(self) -> Algebra:
        if not self.curvature.exact:
            return Algebra.QUASI_NEWTON
        if self.counts_products:
            return Algebra.MATRIX_FREE
        return Algebra.SPARSE if "sparse" in self.provides else Algebra.DENSE

    def check(self, problem: Problem) -> None:
        if problem.has_constraints:
            raise ValueError("method: this method cannot take eq or ineq. Use method='auto'.")
        if problem.bounds is not None and not self.subproblem.takes_bounds:
            raise ValueError(
                "method: this method cannot take bounds, fixed or l1. Use 'auto', 'conic_newton' "
                "or 'conic_lbfgs'."
            )
        order = max(self.curvature.order, self.horizon.order, 3 if self.correction else 1)
        if order > 1 and problem.order < order:
            raise ValueError(
                f"method: this method needs {order} derivatives, and JAX can take only "
                f"{problem.order} of the objective. Use method='auto' or 'conic_lbfgs'."
            )
        self.curvature.check(problem)

    def init(self, problem: Problem, point: Point) -> _ConicState:
        preconditioned = self.scaling and self.counts_products and problem.precondition is None
        return _ConicState(
            self.curvature.init(problem, point),
            self.horizon.init(point),
            Shape.ball(point.x) if self.scaling and not self.counts_products else None,
            first_jacobi(problem, point.x) if preconditioned else None,
            jnp.array(True) if self.curvature.exact else None,
            point.optimality,
            problem.bounds and jnp.ones_like(point.x),
        )

    def update(self, state: _ConicState, problem: Problem, trial: Trial) -> _ConicState:
        horizon, secant = self.horizon.update(state.horizon, trial)
        if problem.bounds is not None:
            # A variable that was held tells nothing about the curvature among the others.
            secant = secant._replace(change=jnp.where(secant.step == 0, 0, secant.change))
            # If the objective is not finite on a bound, a variable that has tried it keeps off it
            # from then on. Shrinking the region instead would stop every other variable too.
            landed = (trial.new.x == problem.bounds[0]) | (trial.new.x == problem.bounds[1])
            blamed = ~trial.new.finite & landed & (trial.displacement != 0)
            # The zero of an L1 term must stay within reach.
            blamed &= problem.l1 is None or trial.new.x != 0
            state = state._replace(room=jnp.where(blamed, FRACTION_TO_BOUNDARY, state.room))
        return state._replace(
            curvature=self.curvature.learn(state.curvature, secant, trial),
            horizon=select(trial.accepted, horizon, state.horizon),
            shape=state.shape and state.shape.after(trial),
            jacobi=state.jacobi and state.jacobi.after(trial.accepted),
            moved=None if state.moved is None else trial.accepted,
        )

    def step(
        self,
        state: _ConicState,
        problem: Problem,
        point: Point,
        radius: Callable[[Local], Array],
        stationary: Array,
    ) -> tuple[Step, _ConicState, Array]:
        state, spent = self._refreshed(state, problem, point)
        local, state, building = self._local(state, problem, point)
        request = Request(radius(local), _forcing(state, problem, point), stationary)
        local = local._replace(horizon=self._horizon(state, local.scale, request.radius))
        box = problem.box(point.x)
        if box is None:
            solution = self.subproblem.solve(local, request)
        else:
            box = Box(*(side * state.room * local.scale for side in box))
            solution = self.subproblem.solve_in_box(local, request, box)

        third = ThirdDerivative(problem, local, solution, self.counts_products)
        bend, bending = self._bend(problem, local, solution)
        step = self._shaped(solution, local, request.radius, box, third, bend)
        spent += (
            building
            + bending
            + third.work
            + work(products=self.counts_products * solution.products)
        )
        if isinstance(local.quadratic, Sparse) and problem.gtol is None:
            # Shrinking the radius to nothing would show the same, after dozens of factorisations.
            diagonal = local.quadratic.matrix.diagonal
            done = (
                gains_only_rounding(problem, point, diagonal, solution.decrease) & ~step.on_boundary
            )
            step = step._replace(vector=jnp.where(done, 0, step.vector))
        if (jacobi := state.jacobi) is not None:
            state = state._replace(jacobi=jacobi._replace(products=jnp.int32(solution.products)))
        return step._replace(vector=step.vector / local.scale), state, spent

    def is_outmatched(self, state: _ConicState) -> Array | bool:
        """Whether the scaling is so bad that a factorisation would do far better than products."""
        return isinstance(state.jacobi, ExactJacobi) and state.jacobi.badly_scaled

    def region(self, state: _ConicState) -> Array | float:
        return 1.0 if state.shape is None else 1 / state.shape.scale

    def quadratic(
        self, state: _ConicState, problem: Problem, point: Point
    ) -> tuple[Quadratic | None, Array]:
        if not self.curvature.exact:
            return None, work()
        return self.curvature.quadratic(state.curvature, problem, point)

    def _refreshed(
        self, state: _ConicState, problem: Problem, point: Point
    ) -> tuple[_ConicState, Array]:
        """Do the work that belongs to a point, which a rejected step need not repeat."""

        def refresh() -> tuple[_ConicState, Array]:
            curvature, spent = self.curvature.refresh(state.curvature, problem, point)
            if state.shape is None:
                return state._replace(curvature=curvature), spent
            quadratic, _ = self.curvature.quadratic(curvature, problem, point)
            assert isinstance(quadratic, Factorisable)
            shape = state.shape.adapted(quadratic.diagonal, problem, point.x)
            return state._replace(curvature=curvature, shape=shape), spent

        if state.moved is None or "factor" not in self.provides:
            return refresh()
        return cond(state.moved, refresh, lambda: (state, work()))

    def _local(
        self, state: _ConicState, problem: Problem, point: Point
    ) -> tuple[Local, _ConicState, Array]:
        """The model in the variables in which the region is a ball, and the `work` to build it."""
        quadratic, spent = self.curvature.quadratic(state.curvature, problem, point)
        scale: Array | float = 1.0
        if state.shape is not None:
            scale = state.shape.scale
            quadratic = quadratic.scaled(scale)
        if state.jacobi is not None and isinstance(quadratic, Operator):
            jacobi, quadratic, probes = state.jacobi.applied(quadratic, problem)
            state, spent = state._replace(jacobi=jacobi), spent + work(products=probes)
        return Local(point.x, quadratic, self._horizon(state, scale, None), scale), state, spent

    def _horizon(
        self, state: _ConicState, scale: Array | float, radius: Array | None
    ) -> Array | None:
        vector = self.horizon.vector(state.horizon, radius)
        return None if vector is None else vector / scale

    def _bend(self, problem: Problem, local: Local, solution: Solution) -> tuple[Any, Array]:
        """A hook for a subclass: a vector to add to the step, or `None`, and the `work` done."""
        return None, work()

    def _shaped(
        self,
        solution: Solution,
        local: Local,
        radius: Array,
        box: Box | None,
        third: ThirdDerivative,
        bend: Array | None,
    ) -> Step:
        """Turn the subproblem's solution into a step: stretch it by the horizon, and bend it."""
        direction = solution.vector
        length = norm(direction)
        exact = self.curvature.exact
        ray = Ray(
            solution, radius / length, local.horizon, exact, lambda: dot(third.vector, direction)
        )
        t, decrease = self.horizon.travel(ray)
        vector = t * direction if bend is None else t * direction + bend
        if self.correction:
            vector += correction(solution, t**2 * third.vector, t * length, box)
        if box is not None:
            fits = jnp.all(
                jnp.where(box.inside(direction), box.inside(vector), vector == direction)
            )
            plain = (direction, solution.decrease, jnp.ones_like(length))
            vector, decrease, t = select(fits, (vector, decrease, t + 0 * length), plain)
        size = local.quadratic.norm if self.sees_saddles else None
        rounding = 0 if size is None else jnp.finfo(length.dtype).eps ** 0.5 * size * length**2
        concave = solution.curvature < -rounding
        on_boundary = solution.on_boundary | (t >= ray.limit)
        return Step(vector, decrease, t * length, radius, on_boundary, concave)


def outdated(state: _ConicState, changed: Array) -> _ConicState:
    """Mark an exact curvature for recomputing if the objective `changed`. A learnt one is kept."""
    return state if state.moved is None else state._replace(moved=state.moved | changed)


def require(part: Any, source: Any) -> None:
    """Refuse a part that needs what its source of curvature does not provide."""
    if missing := part.needs - source.provides:
        raise ValueError(
            f"{type(part).__name__} needs a curvature that provides {' and '.join(sorted(missing))}"
            f", but this one provides only {' and '.join(sorted(source.provides))}."
        )


def _forcing(state: _ConicState, problem: Problem, point: Point) -> Array:
    """The forcing term of inexact Newton: loose far away, and never tighter than `gtol` needs."""
    tolerance = jnp.clip(jnp.sqrt(point.optimality / state.first_optimality), TIGHTEST, LOOSEST)
    if problem.gtol is None:
        return tolerance
    return jnp.maximum(tolerance, jnp.minimum(0.5 * problem.gtol / point.optimality, 0.5))
