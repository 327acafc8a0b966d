"""A stage of a solve: a method, and the budget that it has before the next one takes over."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtr._records.algebra import Algebra
from jaxtr.parts import Conic, Method
from jaxtr.parts.curvature import Curvature

# A matrix-free step can take thousands of products, so the step limit alone would not bound the
# time. A run may spend this many for each step of its limit, or the method's `max_products`.
PRODUCTS_PER_STEP = 20
# A stage with a `pace` may overspend its products by this many steps' worth.
HEAD_START = 3


class Stage(NamedTuple):
    """A method and its budget. It goes on from the best point, if no earlier stage succeeded."""

    method: Method
    steps: int
    """What it adds to the default step limit. With none, it has those that others leave unused."""
    restarts: bool = False
    """Whether, on failing, it runs once more from `x0`, with no warm start."""
    curvature: Curvature | None = None
    """A later stage's curvature, with which to certify this stage's last point."""
    is_tentative: bool = False
    """Whether the next stage is to go on even from a success."""
    hands_over: Callable[[Array, Array, Any], Array] | None = None
    """`(steps, products, model's state) ↦` whether to end before the budget is spent."""

    @classmethod
    def of(cls, method: Method) -> "Stage":
        """The stage that a method's own fields describe."""
        stage = cls(method, method.max_steps, method.starts_over)
        return stage if method.pace == jnp.inf else stage.at_pace(method.pace)

    def at_pace(self, pace: float) -> "Stage":
        """The stage, made to hand over once it averages more than `pace` products a step."""
        model = self.method.model

        def hands_over(nit: Array, products: Array, state: Any) -> Array:
            outmatched = isinstance(model, Conic) and model.is_outmatched(state)
            return (products >= pace * (nit + HEAD_START)) | outmatched

        return self._replace(hands_over=hands_over)

    def is_exhausted(self, nit: Array, products: Array, state: Any, limit: Array) -> Array:
        """Whether it has used up `limit` steps, or the products that go with them."""
        exhausted = nit >= limit
        if self.method.model.algebra in (Algebra.MATRIX_FREE, Algebra.SPARSE, Algebra.BANDED):
            over = products // PRODUCTS_PER_STEP >= limit
            exhausted |= over & (products >= self.method.max_products)
        return exhausted | (self.hands_over is not None and self.hands_over(nit, products, state))


Stages = tuple[Stage, ...]


def latitude_of(stages: Stages) -> float:
    """The narrowest `latitude` of the stages, since the units must suit them all."""
    return min(stage.method.latitude for stage in stages)


def default_steps(stages: Stages) -> int:
    """The step limit when the caller gives none."""
    return sum(stage.steps for stage in stages)
