"""A batch of results, with its best member and its distinct minima."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtr._api.result import Result
from jaxtr._api.solve import in_pytrees
from jaxtr._inputs.layout import Layout
from jaxtr._inputs.leaves import Split, is_traced, split
from jaxtr._inputs.meshes import indexable
from jaxtr._multistart.grouping import leaders


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Results(Result):
    """What `multistart` and `basin_hopping` return: a `Result` with a member for each start.

    Attributes:
        counts: After `distinct`, how many starts reached each member. Otherwise `None`.
        indices: After `load`, if the finished members have gaps between them, the place of each
            among the starts. Otherwise `None`.
    """

    counts: Array | None = None
    indices: Array | None = None

    def best(self) -> Result:
        """The lowest converged member.

        If none converged, it is the lowest feasible one, or else the least infeasible; its status
        says so. A NaN never wins. After `basin_hopping`, a feasible member that is clearly lower
        wins even if it has not converged, as at a kink. This works under `jit` and `grad`.
        """
        if self.fun.size == 0:
            raise ValueError("The batch is empty, so it has no best member.")
        index = _best_index(
            self.fun, self.violation, self.success, self.gtol, self.walk is not None
        )
        best = _members(self, index)
        return Result(**{field.name: getattr(best, field.name) for field in fields(Result)})

    def distinct(
        self,
        by: Literal["x", "fun"] | Callable[[Any], Any] = "x",
        *,
        rtol: float | None = None,
        atol: float | None = None,
    ) -> "Results":
        """The different minima among the converged members, lowest first, with their `counts`.

        Two members are the same if every entry agrees to about `atol`, or to about `rtol` of its
        size. The lowest member of each group stands for it. The length of the answer depends on
        the values, so this cannot run under `jit`.

        Args:
            by: What to compare: `"x"`; `"fun"`, where symmetry makes copies of each minimum; or a
                JAX function of one member's `x`, such as `jnp.sort`.
            rtol: By default `ε^(2/3)` for values and `ε^(1/4)` otherwise, with the dtype's `ε`;
                and no less than `gtol` for values, or `10 gtol` otherwise.
            atol: By default, equal to `rtol`.
        """
        labels = self.labels(by, rtol=rtol, atol=atol)
        order = self._converged_by_value()
        _, first, counts = np.unique(labels[order], return_index=True, return_counts=True)
        return replace(_members(self, order[first]), counts=jnp.asarray(counts, jnp.int32))

    def labels(
        self,
        by: Literal["x", "fun"] | Callable[[Any], Any] = "x",
        *,
        rtol: float | None = None,
        atol: float | None = None,
    ) -> np.ndarray:
        """For each member, the place of its minimum in `distinct`, or −1 if it did not converge.

        Args:
            by: What to compare: `"x"`, `"fun"`, or a JAX function of one member's `x`.
            rtol: The relative tolerance within which entries agree. `distinct` gives the default.
            atol: The absolute tolerance. By default, equal to `rtol`.
        """
        if isinstance(self.fun, jax.core.Tracer):
            raise TypeError("Minima cannot be grouped under jit or vmap. Return the results first.")
        if by not in ("x", "fun") and not callable(by):
            raise ValueError(f'by must be "x", "fun" or a function of x, not {by!r}.')
        for name, value in {"rtol": rtol, "atol": atol}.items():
            if value is not None and not value > 0:
                raise ValueError(f"{name} must be positive, not {value}.")
        order = self._converged_by_value()
        labels = np.full(self.fun.shape, -1)
        if order.size:
            rtol = rtol or self._default_tolerance(by == "fun")
            leader = leaders(self._keys(by)[order], rtol, atol or rtol)
            labels[order] = np.unique(leader, return_inverse=True)[1]
        return labels

    def _converged_by_value(self) -> np.ndarray:
        converged = np.flatnonzero(np.asarray(self.success))
        return converged[np.argsort(np.asarray(self.fun)[converged], kind="stable")]

    def _default_tolerance(self, values: bool) -> float:
        eps = Layout(self.x).eps
        gtol = 0.0 if self.gtol is None else float(np.max(self.gtol))
        return max(eps ** (2 / 3), gtol) if values else max(eps ** (1 / 4), 10 * gtol)

    def _keys(self, by: str | Callable[[Any], Any]) -> np.ndarray:
        if by == "fun":
            return np.asarray(self.fun)[:, None]

        def key(member: Split) -> Array:
            x = member.merge()
            if callable(by):
                x = jax.tree.map(lambda leaf: leaf * 1.0, by(x))
            return Layout(x).flatten(x)

        return np.asarray(jax.vmap(key)(split(self.x)))


def as_results(results: Result, trees: dict[str, Split]) -> Results:
    """A job's results, with the caller's pytrees in the places of their lists."""
    return Results(**vars(in_pytrees(results, trees)))


def _members(results: Results, index: Array | np.ndarray) -> Results:
    parts = split(results)
    if not is_traced(parts.arrays) and any(isinstance(a, np.ndarray) for a in parts.arrays):
        # Outside 64-bit mode, JAX would round the doubles that `load` returns.
        return results[np.asarray(index)]
    return parts.filled(_take(parts.arrays, index))


@jax.jit
def _take(arrays: list[Array], index: Array) -> list[Array]:
    return [array[index] for array in indexable(arrays)]


@partial(jax.jit, static_argnames="by_value")
def _best_index(
    fun: Array, violation: Array, success: Array, gtol: Array | None, by_value: bool
) -> Array:
    """The member that `Results.best` describes.

    With `by_value`, success counts only for a member that is as low as any feasible one.
    """
    tolerance = float(jnp.finfo(fun.dtype).eps) ** 0.5
    feasible = violation <= (tolerance if gtol is None else jnp.maximum(gtol, tolerance))
    broken = ~jnp.isfinite(fun) | jnp.isnan(violation)
    if by_value:
        lowest = jnp.min(fun, where=feasible & ~broken, initial=jnp.inf)
        success &= fun <= lowest + tolerance ** (4 / 3) * jnp.abs(lowest)
    rank = jnp.select([broken, success, feasible], [3, 0, 1], 2)
    score = jnp.where(rank == 2, violation, fun)
    score = jnp.nan_to_num(score, nan=jnp.finfo(score.dtype).max)
    return jnp.argmin(jnp.where(rank == jnp.min(rank), score, jnp.inf))
