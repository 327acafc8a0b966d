"""A batch, as a way to fetch each of its members."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxtr._driver.leg import Leg
from jaxtr._driver.state import Outcome, State
from jaxtr._reading.program import Operands


class Entrant(NamedTuple):
    """What one member brings to a leg."""

    operands: Operands
    handed: Outcome | None = None
    """The outcome of the leg before."""


class Batch(NamedTuple):
    """Many solves, with a way to fetch one."""

    size: int
    member: Callable[[Array], Entrant]

    def after(self, outcomes: Outcome) -> "Batch":
        """The same members, once a leg has brought them this far."""

        def member(index: Array) -> Entrant:
            return self.member(index)._replace(handed=jax.tree.map(lambda v: v[index], outcomes))

        return Batch(self.size, member)

    @property
    def sample(self) -> Entrant:
        """One member, for its shapes."""
        return self.member(jnp.int32(0))

    def room(self, leg: Leg, lanes: int, rows: int) -> tuple[State, Outcome]:
        """Zeros for a queue: states with the lanes last, and outcomes with the rows first."""
        state = jax.eval_shape(leg.start, *self.sample)
        outcome = state.outcome._replace(point=state.progress.best)
        return (
            jax.tree.map(lambda leaf: jnp.zeros((*leaf.shape, lanes), leaf.dtype), state),
            jax.tree.map(lambda leaf: jnp.zeros((rows, *leaf.shape), leaf.dtype), outcome),
        )
