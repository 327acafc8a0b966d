"""The problem as the parts see it: functions of one flat vector."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxtr._inputs.batching import Batching
from jaxtr._linalg.vectors import dot, max_norm
from jaxtr._problem.finite_differences import fill_by_differences
from jaxtr._problem.units import Units
from jaxtr._records.iteration import Point, work
from jaxtr._subproblems.box import Box
from jaxtr._xla.control import optimisation_barrier
from jaxtr._xla.reductions import total

Function = Callable[[Array], Array]

# Up to this many variables a dense matrix is the rule, and no other form is looked for.
MAX_DENSE_SIZE = 200
# A program of more operations takes too long to compile for any derivative that is not needed.
LONG_PROGRAM = 500


class WarmStart(NamedTuple):
    """The multipliers and the barrier parameter that an earlier solve ended with."""

    multipliers: Any
    """The equalities' multipliers and the inequalities'. A `Problem` has them in one vector."""
    barrier: Any


class RowData(NamedTuple):
    """The rows over which an objective is a mean, or from which its residuals come."""

    batching: Batching
    output: Callable[[Array, Array], Array]
    """`(places, x) ↦` the value or the residuals of the rows at those places."""
    has_single_rows: bool
    """Whether `output` also takes one place, and gives the residuals that it has in any batch."""
    first_rows: Array | None
    """How many rows an earlier solve's sample had reached, for a warm start."""
    sampled: Array | None = None
    """How many batches the problem is posed on, if it has a sample."""


class SingleRows(NamedTuple):
    """Residuals that are computed row by row, so that one `vmap` gives their Jacobian."""

    residuals: Callable[[Array, Array], Array]
    """`(places, x) ↦` the residuals of the rows at those places."""
    places: Array
    batch_size: int

    def _each(self, function: Callable[[Array], Any]) -> Any:
        if len(self.places) <= self.batch_size:
            return jax.vmap(function)(self.places[:, None])
        return jax.lax.map(function, self.places[:, None], batch_size=self.batch_size)

    def values(self, x: Array) -> Array:
        """Each row's residuals, one row after another."""
        return self._each(lambda place: self.residuals(place, x)).ravel()

    def jacobian(self, x: Array) -> tuple[Array, Array]:
        """The `values`, and the gradient of each."""
        gradients = jax.jacrev(lambda x, place: (self.residuals(place, x),) * 2, has_aux=True)
        rows, values = self._each(lambda place: gradients(x, place))
        return values.ravel(), rows.reshape(values.size, x.size)


def half_squares(residuals: Array) -> Array:
    """The objective of least squares."""
    return total(residuals**2) / 2


@dataclass(frozen=True, eq=False)
class _Penalised:
    smooth: Function
    l1: Array

    def __call__(self, x: Array) -> Array:
        return self.smooth(x) + dot(self.l1 * jnp.sign(x), x)


def with_l1(smooth: Function, l1: Array | None) -> Function:
    """`smooth` plus `Σ l1 |x|`, whose slope at zero is taken as zero."""
    return smooth if l1 is None else _Penalised(smooth, l1)


def lagrangian(value: Array, multipliers: Array, constraints: Array) -> Array:
    """`f − λᵀc`. Use this one definition: a sparse Hessian is tied to the order of its sums."""
    return value - dot(multipliers, constraints)


def violations(eq: Array, ineq: Array) -> Array:
    """The constraints, with zero for each inequality that holds."""
    return jnp.concatenate([eq, jnp.minimum(ineq, 0)])


@dataclass(frozen=True, eq=False)
class Problem:
    """What is to be minimised, in `units`. It exists only while a solve is being traced."""

    value: Function
    start: Array
    """The starting point, inside the bounds."""
    eps: float
    """The epsilon of the coarsest dtype involved."""
    gtol: Array | None = None
    """The tolerance on the optimality, in the caller's units; `None` to go on to rounding."""
    residuals: Function | None = None
    """For least squares: `value` is half the sum of their squares, plus any L1 term."""
    bounds: tuple[Array, Array] | None = None
    eq: Function | None = None
    ineq: Function | None = None
    precondition: Callable[[Array, Array], Array] | None = None
    """`(vector, x) ↦` roughly the inverse Hessian at `x` times `vector`."""
    units: Units = Units()
    has_x_scale: bool = False
    """Whether the caller gave the variables' units."""
    floor: Array | float = 1.0
    """The size of a variable near zero, for tolerances and for differences."""
    rebind: Callable[[Units], "Problem"] | None = None
    """Builds the same problem in other units, for `in_units`."""
    order: int = 3
    """How many times `value` can be differentiated, up to three."""
    cost: float = 0.0
    """The array entries computed for one value; or a third of those for a gradient, if more."""
    operations: int = 0
    """How many operations the objective is written in, which sets the compile time."""
    values_per_gradient: int = 1
    """The values that a gradient counts as: more than one in forward mode or by differences."""
    sharded: bool = False
    """Whether any of its arrays may be split over devices."""
    has_relu: bool = False
    """Whether `value` has the kinks of a ReLU network."""
    takes_modulus: bool = False
    """Whether `value` has the `abs` of a complex number, whose second derivative is NaN at zero."""
    may_be_noisy: bool = False
    """Whether `value` may have noise far above that of its dtype."""
    noise: Array | None = None
    """If it `may_be_noisy`, the change in value that is noise; zero until some is found."""
    structure: Any = None
    """The sparsity of its curvature, if that was looked for and found."""
    reweighted: Callable[[Array, Array], Array] | None = None
    """Under a robust loss, `(x, caution) ↦` other residuals from which to form a sparse `JᵀJ`."""
    warm_start: WarmStart | None = None
    needs_fallback: bool = False
    """Whether JAX's derivatives of `value` may be NaN at points where it is smooth."""
    data: RowData | None = None
    single_rows: SingleRows | None = None
    """For one batch of the data, if its residuals can be had row by row."""
    l1: Array | None = None
    """The weights of an L1 term, which is part of `value`. With them there are always `bounds`."""
    signs: Array | None = None
    """The signs of the orthant that the `bounds` keep `x` in, once `orthants.entered` chose one."""
    seeks_root: bool = False
    """Whether the residuals must vanish. A point's `optimality` is then the largest of them."""

    @property
    def size(self) -> int:
        """The number of variables."""
        return self.start.size

    def in_units(self, units: Units | None) -> "Problem":
        """The same problem in other units; for `None`, in its own."""
        return self if units is None or self.rebind is None else self.rebind(units)

    @property
    def smooth(self) -> Function:
        """`value`, without any L1 term."""
        return self.value.smooth if isinstance(self.value, _Penalised) else self.value

    @property
    def has_constraints(self) -> bool:
        """Whether it has `eq` or `ineq`. Bounds do not count."""
        return self.eq is not None or self.ineq is not None

    @cached_property
    def equalities(self) -> int:
        """The number of equality constraints."""
        return 0 if self.eq is None else jax.eval_shape(self.eq, self.start).size

    @cached_property
    def rows(self) -> int:
        """The number of equalities and inequalities."""
        return jax.eval_shape(self.constraints, self.start).size

    def constraints(self, x: Array) -> Array:
        """The equalities, followed by the inequalities."""
        return jnp.concatenate(
            [jnp.zeros(0, x.dtype), *(part(x) for part in (self.eq, self.ineq) if part)]
        )

    def lagrangian(self, x: Array, multipliers: Array) -> Array:
        """`f − λᵀc`."""
        return lagrangian(self.value(x), multipliers, self.constraints(x))

    @property
    def reverse_only(self) -> bool:
        """Whether the objective has a rule for reverse mode and none for forward mode."""
        return self.order < 2 and self.values_per_gradient == 1

    @property
    def gradient_work(self) -> Array:
        """The `work` of evaluating the value and the gradient once."""
        return work(self.values_per_gradient, 1)

    def structured(self, caution: Array | float = 1.0) -> Function:
        """The function whose derivatives have the `structure`."""
        if (reweighted := self.reweighted) is not None:
            return lambda x: reweighted(x, jnp.asarray(caution, x.dtype))
        return self.residuals if self.residuals and self.structure.squares else self.smooth

    def value_and_grad(self, x: Array) -> tuple[Array, Array]:
        """The value and gradient, behind optimisation barriers so that every use compiles alike."""
        value, grad = optimisation_barrier(jax.value_and_grad(self.value)(optimisation_barrier(x)))
        grad = self.with_fallback(self.value, x, grad, jnp.isfinite(value))
        return value, grad if self.signs is None else grad + self.slopes_at_zero(x)

    def slopes_at_zero(self, x: Array) -> Array:
        """The L1 term's one-sided slopes in the variables at zero, within the chosen orthant."""
        assert self.l1 is not None and self.signs is not None
        return jnp.where(x == 0, self.l1 * self.signs, 0)

    def point(self, x: Array) -> Point:
        """Evaluate the value, the gradient and the optimality at `x`."""
        if self.seeks_root:
            return self.point_and_residuals(x)[0]
        value, grad = self.value_and_grad(x)
        return Point(x, value, grad, self.measure(self.projected(x, grad)))

    def point_and_residuals(self, x: Array) -> tuple[Point, Array]:
        """Evaluate the point and the residuals at `x`, in the search for a root.

        The optimality is the largest residual, since the square of a tiny one may underflow.
        """
        assert self.residuals is not None
        residuals, pull_back = jax.vjp(self.residuals, optimisation_barrier(x))
        residuals, grad = optimisation_barrier((residuals, pull_back(residuals)[0]))
        value, largest = half_squares(residuals), max_norm(residuals)
        grad = self.with_fallback(self.value, x, grad, jnp.isfinite(value))
        optimality = largest if self.gtol is None else largest * self.units.root
        return Point(x, value, grad, optimality), residuals

    def with_fallback(
        self, function: Function, x: Array, slopes: Array, wanted: Any = True
    ) -> Array:
        """Replace the entries of `slopes`, JAX's derivative of `function`, that are not finite.

        Finite differences stand in for them, but only if the problem is `needs_fallback`.
        """
        if not self.needs_fallback:
            return slopes
        return fill_by_differences(function, x, slopes, wanted, self.start, self.bounds, self.eps)

    def box(self, x: Array) -> Box | None:
        """The bounds on a step from `x`."""
        return self.bounds and Box(self.bounds[0] - x, self.bounds[1] - x)

    def inwards(self, x: Array, step: Array) -> Array:
        """A probe's step, reversed in each variable that it would take out of bounds."""
        box = self.box(x)
        return step if box is None else jnp.where(box.inside(step), step, -step)

    def move(self, x: Array, step: Array) -> Array:
        """`x + step`, exactly on a bound where the step reaches it but for rounding."""
        if self.bounds is None:
            return x + step
        lower, upper = self.bounds
        nearly = 1 - 4 * jnp.finfo(x.dtype).eps
        inside = jnp.clip(x + jnp.where(jnp.isnan(step), 0, step), lower, upper)
        inside = jnp.where(step >= nearly * (upper - x), upper, inside)
        return jnp.where(step <= nearly * (lower - x), lower, inside)

    def projected(self, x: Array, grad: Array) -> Array:
        """The least subgradient, without the entries that push against an active bound."""
        if self.l1 is not None and self.signs is None:
            grad -= jnp.where(x == 0, jnp.clip(grad, -self.l1, self.l1), 0)
        box = self.box(x)
        return grad if box is None else jnp.where(box.blocks(-grad), 0, grad)

    def measure(self, grad: Array) -> Array:
        """The largest entry of a gradient; in the caller's units, if there is a `gtol` to meet."""
        return max_norm(grad if self.gtol is None else self.units.gradient(grad))

    def in_caller_units(self, point: Point) -> Point:
        """Convert a point to the caller's units."""
        optimality, violation = point.reported or (None, point.violation)
        if self.seeks_root:
            optimality = violation = point.optimality * (
                self.units.root if self.gtol is None else 1
            )
        elif optimality is None:
            optimality = max_norm(self.units.gradient(self.projected(point.x, point.grad)))
        fields = self.units.converted(point._asdict())
        return Point(**fields, optimality=optimality, violation=violation)
