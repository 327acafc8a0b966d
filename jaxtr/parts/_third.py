"""The objective's third derivative along a step, and the bend that it gives the step."""

from functools import cached_property

import jax
import jax.numpy as jnp
from jax import Array

from jaxtr._linalg.factor import Factor
from jaxtr._linalg.vectors import dot, norm
from jaxtr._problem.problem import Problem
from jaxtr._records.iteration import Local, work
from jaxtr._subproblems.box import Box
from jaxtr._subproblems.quadratic import Solution
from jaxtr._xla.control import cond

# A correction longer than this fraction of the step is beyond what a third derivative can tell.
MAX_CORRECTION = 0.75
# After fewer products of conjugate gradients than this, a third derivative costs more than it
# saves.
MIN_PRODUCTS = 25


class ThirdDerivative:
    """`∇³f[s, s]` along a solution, in the region's variables. It is computed if a part asks."""

    def __init__(self, problem: Problem, local: Local, solution: Solution, iterative: bool) -> None:
        self._problem, self._local, self._direction = problem, local, solution.vector / local.scale
        self._affordable = solution.products >= MIN_PRODUCTS if iterative else True
        self.work = work()

    @cached_property
    def vector(self) -> Array:
        """The derivative, or zero where it would cost too much."""
        self.work = self._affordable * work(1, 1, 2)
        if self._affordable is True:
            return self._computed()
        return cond(self._affordable, self._computed, lambda: jnp.zeros_like(self._direction))

    def _computed(self) -> Array:
        def curving(x: Array) -> Array:
            return jax.jvp(jax.grad(self._problem.value), (x,), (self._direction,))[1]

        return jax.jvp(curving, (self._local.x,), (self._direction,))[1] / self._local.scale


def correction(solution: Solution, third: Array, length: Array, box: Box | None) -> Array:
    """`−½ (B + λI)⁻¹ ∇³f[s, s]`, less its part along the step, which the horizon accounts for."""
    assert isinstance(solution.factor, Factor)
    direction = solution.vector
    if box is not None:
        third = jnp.where(box.inside(direction), third, 0)
    bend = -(solution.factor.solve(third) + dot(third, direction) / solution.slope * direction) / 2
    return jnp.where(norm(bend) <= MAX_CORRECTION * length, bend, 0)
