"""A lifted function: one with some arrays inside it as further variables.

Two things make a sparse problem look worse than it is. A long sum couples all of its terms, though
only through one number. A gather brings a variable to each of its neighbours, which then all need
colours of their own. Take their results as variables `u = c(x, u)`, and both are gone: what is left
has a sparse derivative in `z = (x, u)`, with as few colours as one term has variables. The chain
rule then gives the Jacobian as `E P` and the Hessian as `Pᵀ M P`. Here `P = dz/dx`, `E` is the
lifted function's Jacobian, and `M` is the Hessian of it plus `λᵀc`, where `λ` is the objective's
derivative in `u`.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtr._linalg.vectors import dot
from jaxtr._tracing import bodies, cuts


class Outputs(NamedTuple):
    """The function's own output, and the values `c` at its two kinds of site."""

    output: Array
    sums: Array
    gathers: Array


@dataclass(frozen=True, eq=False)
class Lifted:
    """A traced function of some data and `x`. The vector `z` is `x`, the sums and the gathers."""

    closed: Any
    data: Sequence[Array]
    x: Array
    sites: tuple[cuts.CutSite, ...]
    chosen: tuple[int, ...]
    """The indices of the sites that are lifted, with the sums first."""

    @property
    def point(self) -> Array:
        """The `z` for `x`. Its other entries are changes to the sites' values, and so are zero."""
        return jnp.pad(self.x, (0, sum(self.sites[place].size for place in self.chosen)))

    def __call__(self, z: Array, held: bool = True) -> Outputs:
        """Evaluate at `z`. If `held`, no derivative passes back through a lifted site."""
        if not self.chosen:
            return Outputs(jnp.asarray(bodies.call(self.closed, *self.data, z)[0]), z[:0], z[:0])
        sizes = [self.x.size, *(self.sites[place].size for place in self.chosen)]
        x, *pieces = jnp.split(z, np.cumsum(sizes)[:-1])
        changes = dict(zip(self.chosen, pieces, strict=True))
        values: list[Array] = []

        def replace(site: cuts.CutSite, array: Array) -> Array:
            assert site == self.sites[len(values)]
            change = changes.get(len(values))
            values.append(array.ravel().astype(z.dtype))
            if change is None:
                return array
            change = change.reshape(array.shape).astype(array.dtype)
            return (lax.stop_gradient(array) if held else array) + change

        def joined(is_sum: bool) -> Array:
            own = (values[place] for place in self.chosen if self.sites[place].is_sum == is_sum)
            return jnp.concatenate([z[:0], *own])

        output = cuts.intercepted(self.closed, [*self.data, x], replace)
        return Outputs(output, joined(True), joined(False))

    def gradient(self) -> Callable[[Array], Array]:
        """The gradient in `z`, as a function, of the scalar output plus `λᵀc`."""
        if not self.chosen:
            return jax.grad(lambda z: self(z).output)
        weights = jax.grad(lambda z: self(z, held=False).output)(self.point)[self.x.size :]

        def lagrangian(z: Array) -> Array:
            output, *values = self(z)
            return output + dot(weights, jnp.concatenate(values))

        return jax.grad(lagrangian)
