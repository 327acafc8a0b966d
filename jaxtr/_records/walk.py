"""What a result keeps of a walk from minimum to minimum."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

# A walk keeps only the last of its new lowest values in each factor of √2 in the count of
# evaluations. This many places cover any count that an int32 holds.
RECORDS = 62


class Walk(NamedTuple):
    """One walker's hops, and the course of its lowest value."""

    hops: Array
    accepted: Array
    """The hops that took it to another minimum."""
    failed: Array
    """The hops that ended on a value that is not finite, infeasible or falling without bound."""
    nfev: Array
    """The count of evaluations at which each of `fun` was reached. Unused places hold 0."""
    fun: Array

    @classmethod
    def blank(cls, value: Array) -> "Walk":
        """The walk before the descent from the start. That is not a hop, so `hops` is −1."""
        none, counts = jnp.int32(0), jnp.zeros(RECORDS, jnp.int32)
        return cls(none - 1, none, none, counts, jnp.zeros_like(value, shape=RECORDS))

    def with_record(self, is_record: Array, nfev: Array, fun: Array) -> "Walk":
        """Store `fun` as the lowest value after `nfev` evaluations, if `is_record`."""
        place = (2 * jnp.log2(nfev.astype(jnp.float32))).astype(jnp.int32)
        here = is_record & (jnp.arange(RECORDS, dtype=jnp.int32) == place)
        return self._replace(
            nfev=jnp.where(here, nfev, self.nfev), fun=jnp.where(here, fun, self.fun)
        )
