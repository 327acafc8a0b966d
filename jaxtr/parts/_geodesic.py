"""Sparse Gauss–Newton, with steps that follow a curved valley."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxtr._linalg.vectors import norm
from jaxtr._problem.problem import Problem
from jaxtr._records.iteration import Local, work
from jaxtr._subproblems.quadratic import FactorKey, Solution, Sparse
from jaxtr._xla.control import cond
from jaxtr.parts._conic import Conic
from jaxtr.parts._third import MAX_CORRECTION


@dataclass(frozen=True)
class Geodesic(Conic):
    """Gauss–Newton that adds `−½ (JᵀJ + λI)⁻¹ Jᵀ ∇²r[s, s]` to a step that the radius limits.

    That is the geodesic acceleration of Transtrum and Sethna (2012). Without it, a pose graph that
    has to turn as a whole does so in hundreds of short, straight steps.
    """

    def _bend(self, problem: Problem, local: Local, solution: Solution) -> tuple[Any, Array]:
        residuals, quadratic, kept = problem.residuals, local.quadratic, solution.factor
        if problem.order < 2 or problem.reweighted is not None:
            return None, work()
        assert (
            residuals is not None and isinstance(quadratic, Sparse) and isinstance(kept, FactorKey)
        )
        step, none = solution.vector / local.scale, jnp.zeros_like(local.x)

        def slope(x: Array) -> Array:
            return jax.jvp(residuals, (x,), (step,))[1]

        def accelerated() -> Array:
            (pull,) = jax.vjp(residuals, local.x)[1](jax.jvp(slope, (local.x,), (step,))[1])
            bend = -quadratic.matrix.solve(*kept, pull / local.scale)[0] / 2
            return jnp.where(norm(bend) <= MAX_CORRECTION * norm(solution.vector), bend, 0)

        wanted = solution.on_boundary
        return cond(wanted, accelerated, lambda: none), wanted * work(1, 1)
