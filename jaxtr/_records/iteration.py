"""The values that pass between the driver and the parts."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtr._subproblems.quadratic import Quadratic


class Multipliers(NamedTuple):
    """Lagrange multipliers, with `∇f = J_eqᵀ eq + J_ineqᵀ ineq + lower − upper`."""

    eq: Any
    ineq: Any
    lower: Any
    upper: Any


class Point(NamedTuple):
    """An evaluated point: `x`, with the objective's value and gradient there."""

    x: Array
    value: Array
    grad: Array
    optimality: Array
    """What `gtol` is compared with: with only bounds, the largest projected gradient entry."""
    violation: Array | None = None
    """The largest violation of a constraint. Set, like `multipliers`, only under `eq` or `ineq`."""
    multipliers: Multipliers | None = None
    extra: Any = None
    """Anything else that the model wants to keep of this point."""
    barrier: Array | None = None
    """The parameter `μ` of a barrier method, in the units of `value`."""
    reported: tuple[Array, Array] | None = None
    """Under general constraints, the optimality and the violation in the caller's units."""

    @property
    def finite(self) -> Array:
        """Whether the value, the optimality and any violation are finite."""
        finite = jnp.isfinite(self.value) & jnp.isfinite(self.optimality)
        return finite if self.violation is None else finite & jnp.isfinite(self.violation)


class Step(NamedTuple):
    """A proposed step, with the decrease that the model predicts for it."""

    vector: Array
    predicted_decrease: Array
    length: Array
    """The step's length in the norm of the trust region."""
    radius: Array
    on_boundary: Array
    """Whether the radius, rather than the model, limited the step."""
    concave: Array
    """Whether the model has clearly negative curvature along the step."""


class Trial(NamedTuple):
    """A step that has been evaluated and judged: it leads from the point `old` to `new`."""

    old: Point
    new: Point
    step: Step
    decrease: Array
    """The fall in value, judged by slopes where values are too close to tell; −∞ if not finite."""
    allowance: Array
    """How far the reference lies above the old value."""
    ratio: Array
    """`decrease / predicted_decrease`: how good the model was."""
    reference_ratio: Array
    """`(allowance + decrease) / predicted_decrease`: the `ρ` of the nonmonotone papers."""
    accepted: Array
    rescued: Array
    """Whether the step was the rescue's rather than the model's."""

    @property
    def displacement(self) -> Array:
        """The step as it came out after rounding."""
        return self.new.x - self.old.x


class Local(NamedTuple):
    """The model around `x`, in the variables `scale * step`, in which the region is a ball."""

    x: Array
    quadratic: Quadratic
    horizon: Array | None = None
    """The `h` of a conic model `w = s / (1 − hᵀs)`, where the subproblem should know it."""
    scale: Array | float = 1.0


class Tracked(NamedTuple):
    """The state of a reference or a radius rule: its value, and what it must remember."""

    value: Array
    memory: Any = ()


def work(values: Any = 0, gradients: Any = 0, products: Any = 0) -> Array:
    """Counts of values, gradients and Hessian-vector products, as one array that can be summed."""
    counts = values, gradients, products
    if all(isinstance(count, int) for count in counts):
        return jnp.asarray(np.array(counts, np.int32))
    return jnp.stack([jnp.asarray(count, jnp.int32) for count in counts])
