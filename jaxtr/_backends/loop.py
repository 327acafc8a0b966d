"""What a back end is given: a loop for one member, and the shape of a batch."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtr._records.status import Status
from jaxtr._tracing import bodies
from jaxtr._xla.control import cond


class Loop(NamedTuple):
    """One member's work, as jaxprs on flat lists of arrays.

    A state begins with a flag that says whether to go on. With no `iterate`, there is no loop, and
    `start` gives the outputs.
    """

    start: Any
    """From the inputs to the first state."""
    iterate: Any = None
    """From the inputs and a state to the next."""
    finish: Any = None
    """From the inputs and the last state to the outputs."""
    resumes: bool = False
    """The inputs begin with the outputs of an earlier stage, which stand unless it is `RUNNING`."""
    status: int | None = None
    """Which of the outputs is a `Status`."""

    @property
    def outputs(self) -> list[Any]:
        """Their shapes and dtypes."""
        return (self.finish or self.start).out_avals

    @property
    def jaxprs(self) -> list[Any]:
        """Those that it has, without their constants."""
        return [bodies.bare(each) for each in self[:3] if each is not None]

    @property
    def usual(self) -> Any:
        """The jaxpr that takes most of the time."""
        return self.jaxprs[self.iterate is not None]

    def skipped(self, inputs: Sequence) -> tuple[Array, Sequence] | None:
        """If it `resumes`: whether to run at all, and the outputs to give if not."""
        if not self.resumes or self.status is None:
            return None
        return inputs[self.status] == Status.RUNNING.value, inputs[: len(self.outputs)]

    def run(self, *inputs: Array) -> list[Array]:
        """Run it for one member, in JAX."""
        if (skipped := self.skipped(inputs)) is not None:
            return cond(
                skipped[0],
                lambda: self._replace(resumes=False).run(*inputs),
                lambda: list(skipped[1]),
            )
        state = bodies.call(self.start, *inputs)
        if self.iterate is None:
            return state
        state = lax.while_loop(
            lambda s: s[0], lambda s: bodies.call(self.iterate, *inputs, *s), state
        )
        return bodies.call(self.finish, *inputs, *state)


Stages = Sequence[Loop]
"""Loops that run in turn. Each but the first `resumes`, and also gets the first one's inputs."""


def packed(stages: Stages) -> tuple:
    """As a primitive's parameter. JAX finds jaxprs, and holds them weakly, only in a flat tuple."""
    return tuple(field for loop in stages for field in loop)


def unpacked(fields: tuple) -> Stages:
    """The inverse of `packed`."""
    count = len(Loop._fields)
    return [Loop(*fields[first : first + count]) for first in range(0, len(fields), count)]


class Axis(NamedTuple):
    """One `vmap` around a loop: its length, and which of the inputs it maps."""

    size: int
    mapped: tuple[bool, ...]


class Batch(NamedTuple):
    """The inputs of every member. Each has a leading axis for every `vmap` that maps it."""

    axes: tuple[Axis, ...]
    """Outermost first."""
    inputs: Sequence[Array]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(axis.size for axis in self.axes)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def levels(self, place: int) -> list[int]:
        """The axes that map one of the inputs."""
        return [level for level, axis in enumerate(self.axes) if axis.mapped[place]]

    def after(self, outputs: Sequence[Array]) -> "Batch":
        """That of a stage which resumes from these outputs of every member."""
        every = (True,) * len(outputs)
        axes = tuple(Axis(axis.size, every + axis.mapped) for axis in self.axes)
        return Batch(axes, [*outputs, *self.inputs])

    def member(self, index: Array) -> list[Array]:
        """The inputs of one. Indexing, unlike broadcasting, never copies what members share."""
        position = jnp.unravel_index(index, self.shape) if len(self.axes) > 1 else (index,)
        picked = list(self.inputs)
        for place in range(len(picked)):
            for level in self.levels(place):
                picked[place] = lax.dynamic_index_in_dim(
                    picked[place], position[level], keepdims=False, allow_negative_indices=False
                )
        return picked

    def shaped(self, rows: Any) -> Any:
        """Arrays with a row for each member, given the axes of the batch instead."""
        return jax.tree.map(lambda leaf: leaf.reshape(self.shape + leaf.shape[1:]), rows)
