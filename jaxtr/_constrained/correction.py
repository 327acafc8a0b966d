"""The second-order correction (Fletcher 1982), which saves a good step along curved constraints."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jaxtr._constrained.kkt.interface import KKTSolver
from jaxtr._linalg.vectors import norm
from jaxtr._problem.problem import Problem
from jaxtr._records.iteration import Point, Step, Trial
from jaxtr.parts.rescue import Rescue


@dataclass(frozen=True)
class SecondOrderCorrection(Rescue):
    """Retry a rejected `Barrier` step once, corrected for the violation that curvature added.

    The state is whether a retry is pending, and its step.
    """

    kkt: KKTSolver

    def init(self, problem: Problem, point: Point) -> tuple[Array, Step]:
        zero, no = jnp.zeros_like(point.value), jnp.array(False)
        return no, Step(jnp.zeros_like(point.extra.scale), zero, zero, zero, no, no)

    def review(self, state: tuple[Array, Step], trial: Trial) -> tuple[Array, tuple[Array, Step]]:
        here, reached = trial.old.extra, trial.new.extra.residual
        vector = trial.step.vector / jnp.where(here.scale > 0, here.scale, 1)
        expected = here.residual + here.jacobian.times(vector)
        curved = trial.new.finite & (norm(reached) > norm(expected)) & ~here.restoring
        due = curved & ~trial.accepted & ~trial.rescued
        correction = self.kkt.either(
            due,
            lambda: self.kkt.projector(here.jacobian).cancel(reached - expected),
            lambda: jnp.zeros_like(vector),
        )
        # A correction that dwarfs its step is not of second order.
        modest = norm(correction) <= 2 * norm(vector)
        vector += correction
        step = trial.step._replace(vector=here.fraction_inside(vector) * vector * here.scale)
        return trial.accepted, (due & modest, step)

    def pending(self, state: tuple[Array, Step]) -> tuple[Array, Step]:
        return state
