"""Run a method until a paper's own stopping test holds."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtr._api.options import MethodLike, check
from jaxtr._api.plan import Plan
from jaxtr._calls.reading import read
from jaxtr._driver.state import State
from jaxtr.parts import Point

Function = Callable[[Array], Array]


class Run(NamedTuple):
    """Where a run stood when it passed the test, ran out of its budget or stalled."""

    passed: bool
    steps: int
    """Steps taken, which the papers call iterations."""
    trials: int
    evaluations: int
    value: float
    residual: float


def replay(
    method: MethodLike,
    fun: Function,
    x0: np.ndarray,
    tolerance: float,
    *,
    max_trials: int,
    max_steps: int | None = None,
    eq: Function | None = None,
) -> Run:
    """Stop at `‖g‖₂ ≤ tolerance`; with `eq`, at `‖g + Aλ‖₂ + ‖c‖₂ ≤ tolerance` for the best `λ`."""

    def residual(point: Point) -> Array:
        if eq is None:
            return jnp.linalg.norm(point.grad)
        normals = jax.jacobian(eq)(point.x).T
        unexplained = point.grad - normals @ jnp.linalg.lstsq(normals, point.grad)[0]
        return jnp.linalg.norm(unexplained) + jnp.linalg.norm(eq(point.x))

    def unfinished(state: State) -> Array:
        outcome = state.outcome
        in_budget = outcome.iterating & (outcome.naccept < (max_steps or max_trials))
        return in_budget & (residual(outcome.point) > tolerance)

    @jax.jit
    def solve(x0: Array) -> tuple[Array, ...]:
        reading = read(*check(fun, x0, method=method, eq=eq, gtol=0.0, max_steps=max_trials))
        plan = Plan.of(reading.inputs, reading.options)
        schedule = plan.schedule(plan.operands)
        start = schedule.start(0, schedule.first())
        end = jax.lax.while_loop(
            unfinished, lambda state: schedule.iterate(0, state), start
        ).outcome
        left = residual(end.point)
        return left <= tolerance, end.naccept, end.nit, end.work[0], end.point.value, left

    return Run(*(figure.item() for figure in solve(x0)))
