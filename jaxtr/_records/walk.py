"""What a result keeps of a walk from minimum to minimum."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

# The records of a walk are thinned to the last in each half octave of its evaluations. This many
# cover any count that an int32 holds.
RECORDS = 62


class Walk(NamedTuple):
    """One walker's hops, and the course of its lowest value."""

    hops: Array
    accepted: Array
    """The hops that took it to another minimum."""
    failed: Array
    """The hops that ended on a value that is not finite, infeasible or falling without bound."""
    nfev: Array
    """The evaluations after which it had each of `fun`. The places that are unused hold 0."""
    fun: Array

    @classmethod
    def blank(cls, value: Array) -> "Walk":
        """Before the descent from the start, which is not a hop."""
        none, counts = jnp.int32(0), jnp.zeros(RECORDS, jnp.int32)
        return cls(none - 1, none, none, counts, jnp.zeros_like(value, shape=RECORDS))

    def with_record(self, is_record: Array, nfev: Array, fun: Array) -> "Walk":
        """With a new lowest value, if it is one."""
        place = (2 * jnp.log2(nfev.astype(jnp.float32))).astype(jnp.int32)
        here = is_record & (jnp.arange(RECORDS, dtype=jnp.int32) == place)
        return self._replace(
            nfev=jnp.where(here, nfev, self.nfev), fun=jnp.where(here, fun, self.fun)
        )
