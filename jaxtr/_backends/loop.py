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
from jaxtr._xla.marks import ITERATIONS


class Resumption(NamedTuple):
    """What an earlier stage has left for one that resumes from it."""

    wanted: Array
    """Whether the member needs this stage."""
    outputs: Sequence
    """The outputs to return if it does not."""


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
    """Whether the inputs begin with the outputs of an earlier stage.

    The loop then runs only if their status is `RUNNING`, and otherwise returns them unchanged.
    """
    status: int | None = None
    """The position of the `Status` among the outputs."""

    @property
    def outputs(self) -> list[Any]:
        """The shape and dtype of each output."""
        return (self.finish or self.start).out_avals

    @property
    def jaxprs(self) -> list[Any]:
        """`start`, and `iterate` and `finish` if there are any, without their constants."""
        return [bodies.bare(each) for each in self[:3] if each is not None]

    @property
    def hot_path(self) -> Any:
        """The jaxpr that takes most of the time: `iterate`, or `start` if there is no loop."""
        return self.jaxprs[self.iterate is not None]

    def resumption(self, inputs: Sequence) -> Resumption | None:
        """What the earlier stage left in `inputs`, or `None` unless the loop `resumes`."""
        if not self.resumes or self.status is None:
            return None
        return Resumption(inputs[self.status] == Status.RUNNING.value, inputs[: len(self.outputs)])

    def run(self, *inputs: Array) -> list[Array]:
        """Run the loop for one member, in plain JAX."""
        if (earlier := self.resumption(inputs)) is not None:
            return cond(
                earlier.wanted,
                lambda: self._replace(resumes=False).run(*inputs),
                lambda: list(earlier.outputs),
            )
        state = bodies.call(self.start, *inputs)
        if self.iterate is None:
            return state
        with jax.named_scope(ITERATIONS):
            state = lax.while_loop(
                lambda s: s[0], lambda s: bodies.call(self.iterate, *inputs, *s), state
            )
        return bodies.call(self.finish, *inputs, *state)


Stages = Sequence[Loop]
"""Loops that run in turn. Each later one gets the outputs so far, and then the first's inputs."""


def packed(stages: Stages) -> tuple:
    """The stages as a primitive's parameter.

    JAX finds jaxprs in a parameter, and holds them weakly, only if it is a flat tuple.
    """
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
    """The `vmap`s around the loop, outermost first."""
    inputs: Sequence[Array]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(axis.size for axis in self.axes)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def levels(self, place: int) -> list[int]:
        """The positions in `axes` of the `vmap`s that map the input at `place`."""
        return [level for level, axis in enumerate(self.axes) if axis.mapped[place]]

    def after(self, outputs: Sequence[Array]) -> "Batch":
        """The batch for the next stage, whose inputs are these outputs and then the old inputs."""
        every = (True,) * len(outputs)
        axes = tuple(Axis(axis.size, every + axis.mapped) for axis in self.axes)
        return Batch(axes, [*outputs, *self.inputs])

    def member(self, index: Array) -> list[Array]:
        """The inputs of one member. Indexing, unlike broadcasting, never copies shared inputs."""
        position = jnp.unravel_index(index, self.shape) if len(self.axes) > 1 else (index,)
        picked = list(self.inputs)
        for place in range(len(picked)):
            for level in self.levels(place):
                picked[place] = lax.dynamic_index_in_dim(
                    picked[place], position[level], keepdims=False, allow_negative_indices=False
                )
        return picked

    def shaped(self, rows: Any) -> Any:
        """Reshape the leading axis of each array, which has a row for each member, to `shape`."""
        return jax.tree.map(lambda leaf: leaf.reshape(self.shape + leaf.shape[1:]), rows)
