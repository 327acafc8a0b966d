"""The record that `history=True` keeps, in arrays of a fixed size."""

import enum
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxtr._problem.problem import Problem
from jaxtr._records.iteration import Point, Trial

# The whole record is allocated at the start, for every member, so a larger one is refused.
MAX_BYTES = 2**30
# With more variables, the three points of each row would dwarf the rest of it.
MAX_VARIABLES_WITH_POINTS = 10


class StepOutcome(enum.IntEnum):
    """What became of a trial step. `history.outcome == StepOutcome.ACCEPTED` works on arrays."""

    UNUSED = -1
    """The row lies beyond the end of the run."""
    REJECTED = 0
    """The run stayed where it was."""
    ACCEPTED = 1
    """The run took the model's step."""
    RESCUED = 2
    """The run took a step that the method's rescue proposed after a rejection."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class History:
    """One row for each trial step.

    The arrays have `max_steps` rows, so that their shapes are known under `jit` and `vmap`. The
    first `nit` are used and the rest hold NaN, or zero under `jax_debug_nans`; `trimmed()` drops
    those. Points are flattened, and kept only for problems of up to 10 variables. A record of more
    than 1 GiB is refused.

    Attributes:
        value: The objective after the step, which a rejected step leaves as it was.
        reference: What the trial value was compared with. Under `eq` or `ineq`, the value before
            the step plus the rise that the merit function was allowed.
        optimality: As in `Result`, after the step.
        radius: The radius that the step had to keep to.
        ratio: The actual decrease over the predicted one; −∞ for a trial that was not finite.
        outcome: An integer that compares with `StepOutcome`.
        origin: The point that the step began at.
        trial: The point that it tried.
        semi_axes: The semi-axes of the trust region, an ellipsoid around `origin`.
    """

    value: Array
    reference: Array
    optimality: Array
    radius: Array
    ratio: Array
    outcome: Array
    origin: Array | None = None
    trial: Array | None = None
    semi_axes: Array | None = None

    @property
    def x(self) -> Array | None:
        """The point after each step."""
        if self.origin is None or self.trial is None:
            return None
        moved = self.outcome > StepOutcome.REJECTED.value
        return jnp.where(moved[..., None], self.trial, self.origin)

    def trimmed(self) -> "History":
        """The rows of a single run that are in use, as NumPy arrays. Not for use under `jit`."""
        if self.outcome.ndim != 1:
            raise ValueError("This is the history of a batch. Pick a member: results[0].history.")
        history = jax.device_get(self)
        used = history.outcome != StepOutcome.UNUSED
        return jax.tree.map(lambda column: column[used], history)


def describe(problem: Problem, trial: Trial, point: Point) -> History:
    """A trial's row, without its points. `point` is the next iterate, in the caller's units."""
    taken = jnp.where(trial.rescued, StepOutcome.RESCUED.value, StepOutcome.ACCEPTED.value)
    outcome = jnp.where(trial.accepted, taken, StepOutcome.REJECTED.value).astype(jnp.int32)
    reference = problem.units.value(trial.old.value + trial.allowance)
    return History(
        point.value, reference, point.optimality, trial.step.radius, trial.ratio, outcome
    )


def empty_history(problem: Problem, rows: int) -> History:
    """A record with no row in use."""
    column = jax.ShapeDtypeStruct((rows,), problem.start.dtype)
    points = jax.ShapeDtypeStruct((rows, problem.size), problem.start.dtype)
    shapes: list[Any] = [column] * 5 + [jax.ShapeDtypeStruct((rows,), jnp.int32)]
    if problem.size <= MAX_VARIABLES_WITH_POINTS:
        shapes += [points] * 3
    check_memory(shapes)
    # Under `debug_nans`, JAX would take the padding for a fault.
    unused = {"f": 0 if jax.config.jax_debug_nans else jnp.nan, "i": StepOutcome.UNUSED.value}
    return History(*(jnp.full(s.shape, unused[s.dtype.kind], s.dtype) for s in shapes))


def check_memory(log: Any) -> None:
    """Raise if a history needs more than `MAX_BYTES`. It may be a batch of them, or `None`."""
    needed = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(log))
    if needed > MAX_BYTES:
        raise ValueError(
            f"history=True would need {needed / 2**30:.1f} GiB of memory, and the limit is "
            f"{MAX_BYTES // 2**30} GiB. It keeps max_steps rows for each member of a batch, so "
            "give a smaller max_steps, solve fewer members at once, or use a callback."
        )


def record(
    history: History, index: Array, problem: Problem, trial: Trial, point: Point, region: Any
) -> History:
    """Write a trial's row at `index`, unless that is negative.

    `region` holds the semi-axes of the trust region at a radius of 1.
    """
    row, unit = describe(problem, trial, problem.in_caller_units(point)), problem.units.x
    if history.origin is not None:
        semi_axes = jnp.broadcast_to(trial.step.radius * region * unit, point.x.shape)
        row = replace(row, origin=trial.old.x * unit, trial=trial.new.x * unit, semi_axes=semi_axes)
    index = jnp.where(index < 0, len(history.value), index)
    return jax.tree.map(
        lambda column, entry: column.at[index].set(entry, mode="drop"), history, row
    )
