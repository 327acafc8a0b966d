"""The interface of a curvature."""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtr._linalg.vectors import max_norm, norm
from jaxtr._problem.problem import Problem
from jaxtr._records.iteration import Point, Trial, work
from jaxtr._subproblems.quadratic import Quadratic
from jaxtr._xla.control import select

# A matrix that would take more memory than this is refused.
MAX_DENSE_BYTES = 2**31


class Secant(NamedTuple):
    """The condition `B₊ s = y` that a quasi-Newton update should meet."""

    step: Array
    change: Array
    beta: Array | float = 1.0
    """The conic model's `β`; 1 for a quadratic one."""


@dataclass(frozen=True)
class Curvature:
    """Supplies the `B` of the model, by differentiating or by learning from steps."""

    provides: ClassVar[frozenset[str]] = frozenset()
    """What its quadratic can do: "product", "solve", "norm", and "factor" for a matrix."""
    order: ClassVar[int] = 1
    """How many derivatives of the objective it needs."""
    exact: ClassVar[bool] = False
    """Whether `B` is computed at each point. Products with it then count as evaluations."""

    def check(self, problem: Problem) -> None:
        """Raise `ValueError`, with the reason, if the problem is not one that it can take."""

    def init(self, problem: Problem, point: Point) -> Any:
        """The state at the first point."""
        return ()

    def update(self, state: Any, secant: Secant, trial: Trial) -> Any:
        """The state after an accepted step."""
        return state

    def learn(self, state: Any, secant: Secant, trial: Trial) -> Any:
        """The state after any trial. Override it to avoid copying a large state."""
        return select(trial.accepted, self.update(state, secant, trial), state)

    def refresh(self, state: Any, problem: Problem, point: Point) -> tuple[Any, Array]:
        """Do what is needed once at each point; return the state and the `work` done."""
        return state, work()

    def quadratic(self, state: Any, problem: Problem, point: Point) -> tuple[Quadratic, Array]:
        """Return the quadratic at the current point, and the `work` done."""
        raise NotImplementedError


def check_dense(name: str, rows: int, problem: Problem) -> None:
    """Refuse a matrix of `rows` by `problem.size` that would not fit."""
    needed = rows * problem.size * problem.start.dtype.itemsize
    if needed > MAX_DENSE_BYTES:
        raise ValueError(
            f"method: {name} needs a {rows} × {problem.size} matrix of {needed / 2**30:.1f} GiB, "
            f"and the limit is {MAX_DENSE_BYTES / 2**30:.0f} GiB. Use method='auto', which is "
            "matrix-free at this size."
        )


def first_curvature(size: Array | float, problem: Problem, point: Point) -> Array:
    """`size`, lowered if the first step `−g / size` would be too short to learn from."""
    shortest = problem.eps**0.5 * jnp.maximum(norm(point.x), 1)
    return jnp.minimum(size, norm(point.grad) / shortest)


def first_gain(problem: Problem, point: Point) -> Array:
    """A multiple of the identity for `B₀⁻¹`, so large that the radius limits the first step."""
    slope = max_norm(problem.projected(point.x, point.grad))
    return jnp.maximum(norm(point.x), 1) / jnp.maximum(slope, jnp.finfo(slope.dtype).tiny)
