"""The patterns of the derivatives of a function, however it is lifted."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxtr._sparsity.lifting import Lifted
from jaxtr._tracing import bodies, costs, cuts, kinds, survey
from jaxtr._tracing.dependence.context import Context
from jaxtr._tracing.dependence.rows import NotSparse, Pattern
from jaxtr._tracing.dependence.walk import pattern_of

NO_HESSIAN = "it has a custom_vjp, and so no Hessian"


@dataclass(frozen=True, eq=False)
class Patterns:
    """Finds the patterns of a jaxpr of some data and `x`, which returns residuals if `squares`.

    The methods take `chosen`, the indices of the `sites` to lift.
    """

    closed: Any
    known: Sequence[Any]
    """The data, with `None` for those that may yet change."""
    squares: bool
    context: Context

    @property
    def size(self) -> int:
        return self.closed.in_avals[-1].size

    @cached_property
    def sites(self) -> tuple[cuts.CutSite, ...]:
        return cuts.sites(self.closed)

    @cached_property
    def cost(self) -> float:
        return costs.cost(bodies.bare(self.closed))

    @cached_property
    def forward(self) -> bool:
        """Whether the function has a forward mode, which a `custom_vjp` lacks."""
        return not survey.holds(bodies.bare(self.closed), kinds.has_reverse_rule)

    def jacobians(self, chosen: tuple[int, ...]) -> tuple[Pattern, Pattern]:
        """The patterns of the Jacobians of the lifted function's output and of its gathers."""

        def stacked(lifted: Lifted) -> Callable[[Array], Array]:
            return lambda z: jnp.concatenate([part.ravel() for part in lifted(z)])

        def pulled_back(lifted: Lifted, weights: Array) -> Array:
            return jax.vjp(stacked(lifted), lifted.point)[1](weights)[0]

        sites, own = [self.sites[place] for place in chosen], self.closed.out_avals[0].size
        if self.forward:
            pattern = self._pushed_forward(stacked, chosen)
        else:
            pattern = self._of(pulled_back, chosen, own).T.tocsr()
        split = own + sum(site.size for site in sites if site.is_sum)
        return pattern[:own], pattern[split:]

    def hessian(self, chosen: tuple[int, ...]) -> Pattern:
        """The pattern of the Hessian of the lifted function's output plus `λᵀc`."""
        pattern = self._pushed_forward(Lifted.gradient, chosen)
        return (pattern + pattern.T).tocsr()

    def _pushed_forward(self, function_of: Callable, chosen: tuple[int, ...]) -> Pattern:
        def linear(lifted: Lifted, vector: Array) -> Array:
            return jax.jvp(function_of(lifted), (lifted.point,), (vector,))[1]

        return self._of(linear, chosen, self.size)

    def _of(self, linear: Callable, chosen: tuple[int, ...], size: int) -> Pattern:
        """The pattern of a `linear` map of `size` entries, followed by those of the sites."""

        def program(data: Sequence[Array], x: Array, vector: Array) -> Array:
            return linear(Lifted(self.closed, data, x, self.sites, chosen), vector)

        *data, x = self.closed.in_avals
        vector = x.update(shape=(size + sum(self.sites[place].size for place in chosen),))
        try:
            closed = jax.make_jaxpr(program)(data, x, vector)
        except Exception as error:  # Rules raise all kinds for a derivative that they lack.
            raise NotSparse(f"JAX cannot take its derivatives ({error})") from error
        return pattern_of(self.context, closed, [*self.known, None])
