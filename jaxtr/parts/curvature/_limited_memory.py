"""Limited-memory BFGS in the compact form of Byrd, Nocedal and Schnabel (1994).

With steps `S` and gradient changes `Y` in rows, `R` the triangle of `S Yᵀ` in which each step
meets the changes that came no earlier, and `D` its diagonal,

    u = R⁻¹ S v,    r = H₀ (v − Yᵀu),    B⁻¹v = r + Sᵀ R⁻ᵀ (D u − Y r).

That is a few matrix products where the two-loop recursion is a long chain of vector ones. `R⁻¹`
is kept rather than `R`: forgetting the oldest pair clears one row and column of it.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxtr._linalg.vectors import dot, matvec, max_norm, vecmat
from jaxtr._problem.problem import Problem
from jaxtr._records.iteration import Point, Trial, work
from jaxtr._subproblems.quadratic import Operator
from jaxtr._xla.control import optimisation_barrier
from jaxtr._xla.reductions import total
from jaxtr.parts.curvature._base import Curvature, Secant, first_gain
from jaxtr.parts.curvature._hessian import preconditioner

# A memory this small is rewritten whole, which unlike an indexed write vectorises over a batch.
MASKED_ENTRIES = 1024
# A long memory covers the stiff directions, so a diagonal `H₀` acts on softer ones, and is enlarged
# by this factor.
DIAGONAL_BOOST = 2
# How far an entry of a diagonal `H₀` may drift from the scalar one.
SPREAD = 1e6
# A step has left a cliff if the slope collapses, yet it gains under this share of its prediction.
CLIFF = 0.1


class _LBFGSState(NamedTuple):
    steps: Array
    changes: Array
    inverse_triangle: Array
    diagonal: Array
    slot: Array
    """Where the next pair goes."""
    gain: Array
    """`H₀` as a multiple of the identity, or as a diagonal."""


@dataclass(frozen=True)
class LimitedMemoryBFGS(Curvature):
    """The inverse of a BFGS matrix built from the latest `memory` steps."""

    memory: int = 10
    provides = frozenset({"solve"})

    def __post_init__(self) -> None:
        if self.memory < 1:
            raise ValueError(f"memory must be at least 1, not {self.memory}.")

    def init(self, problem: Problem, point: Point) -> _LBFGSState:
        dtype = point.x.dtype
        pairs = jnp.zeros((self.memory, problem.size), dtype)
        triangle = jnp.zeros((self.memory, self.memory), dtype)
        gain = first_gain(problem, point)
        return _LBFGSState(pairs, pairs, triangle, triangle[0], jnp.int32(0), gain)

    def learn(self, state: _LBFGSState, secant: Secant, trial: Trial) -> _LBFGSState:
        step, change = secant.step, secant.change
        curvature = dot(step, change)
        # Dividing by the curvature first keeps the square of a huge or tiny change in range.
        gain = 1 / dot(change / curvature, change)
        # The gain that would make the next step about as long as this one.
        same_length = trial.step.length / max_norm(jnp.where(step != 0, trial.new.grad, 0))
        # A step off a cliff shows the cliff's curvature, which would all but stop the next step.
        faint = (gain < jnp.finfo(gain.dtype).eps ** 0.5 * same_length) & (same_length < jnp.inf)
        off_cliff = faint & (gain > 0) & (trial.ratio < CLIFF)
        useful = optimisation_barrier(trial.accepted & (gain > 0) & (gain < jnp.inf) & ~off_cliff)

        newest = jnp.arange(self.memory) == state.slot

        def store(rows: Array, row: Array) -> Array:
            # An empty slot is harmless, so a useless pair need not keep the oldest one alive.
            row = jnp.where(useful, row, 0)
            if rows.size <= MASKED_ENTRIES:
                return jnp.where(newest[:, None], row, rows)
            return lax.dynamic_update_index_in_dim(
                rows, row, state.slot, 0, allow_negative_indices=False
            )

        steps, changes = (
            optimisation_barrier(store(state.steps, step)),
            store(state.changes, change),
        )
        # Reading the stored rows, not the old ones, lets XLA update them in place.
        overlaps = jnp.where(newest, 0, matvec(steps, change))
        column = jnp.where(newest, 1, -matvec(state.inverse_triangle, overlaps)) / curvature
        kept = jnp.where(newest[:, None], 0, state.inverse_triangle)
        slot = state.slot + useful
        # Where the function does not curve upwards, longer steps are due, short of overflowing.
        grown = jnp.where(off_cliff, same_length, jnp.minimum(3 * state.gain, 1e3 * same_length))
        learnt = self._initial(state.gain, secant, gain)
        return _LBFGSState(
            steps,
            changes,
            jnp.where(newest, jnp.where(useful, column, 0)[:, None], kept),
            jnp.where(newest, jnp.where(useful, curvature, 0), state.diagonal),
            jnp.where(slot == self.memory, 0, slot),
            jnp.where(useful, learnt, jnp.where(trial.accepted, grown, state.gain)),
        )

    def _initial(self, old: Array, secant: Secant, gain: Array) -> Array:
        """The next `H₀`, given the last one and `yᵀs / yᵀy`."""
        return gain

    def quadratic(
        self, state: _LBFGSState, problem: Problem, point: Point
    ) -> tuple[Operator, Array]:
        precondition = preconditioner(problem, point)
        gain = state.gain
        if precondition is not None:
            latest = (state.slot - 1) % self.memory
            change, curvature = state.changes[latest], state.diagonal[latest]
            gain = jnp.where(curvature > 0, curvature / dot(change, precondition(change)), 1)

        def initial(vector: Array) -> Array:
            return gain * (vector if precondition is None else precondition(vector))

        def solve(vector: Array, free: Array | bool = True) -> Array:
            weights = matvec(state.inverse_triangle, matvec(state.steps, vector))
            first = free * initial(free * (vector - vecmat(weights, state.changes)))
            excess = state.diagonal * weights - matvec(state.changes, first)
            return first + vecmat(vecmat(excess, state.inverse_triangle), state.steps)

        return Operator(point.grad, solve=solve, precondition=initial, solve_free=solve), work()


@dataclass(frozen=True)
class LongMemoryBFGS(LimitedMemoryBFGS):
    """L-BFGS with a diagonal `H₀`, which learns the variables' scales. It takes no preconditioner.

    The update is that of Gilbert and Lemaréchal (1989).
    """

    def init(self, problem: Problem, point: Point) -> _LBFGSState:
        state = super().init(problem, point)
        return state._replace(gain=state.gain * jnp.ones_like(point.x))

    def _initial(self, old: Array, secant: Secant, gain: Array) -> Array:
        """The diagonal of a BFGS update of the last one, which is first scaled to fit the step."""
        step, change = secant.step, secant.change
        gained = change * (change / dot(step, change))
        shares = step * (step / old)
        kept = dot(old, gained) / old * jnp.maximum(1 - shares / total(shares), 0)
        return jnp.clip(DIAGONAL_BOOST / (kept + gained), gain / SPREAD, gain * SPREAD)
