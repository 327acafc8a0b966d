"""What a solve returns."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Self

import jax
import numpy as np
from jax import Array

from jaxtr._api import report
from jaxtr._reading.staging import is_array
from jaxtr._records.status import Status
from jaxtr._records.turn import Multipliers


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The answer of a solve. It is a pytree: under `vmap`, every field gains the batch axis.

    A batch has a length, and can be indexed as an array can: `results[3]`,
    `results[results.success]`.

    Attributes:
        x: The answer, with the structure of `x0`. Short of convergence, the best point seen.
        fun: The objective at `x`.
        grad: Its gradient at `x`, with `None` for the leaves that are not optimised.
        aux: The objective's second output at `x`, with `has_aux=True`.
        optimality: The largest entry of the gradient: projected under bounds; of the Lagrangian,
            with complementarity, under constraints.
        violation: The largest violation of a bound or a constraint.
        multipliers: `eq`, `ineq`, `lower` and `upper`, such that
            `∇f = J_eqᵀ eq + J_ineqᵀ ineq + lower − upper`. The last three are never negative.
        status: An integer that compares with `Status`.
        nit: Trial steps, which `max_steps` limits.
        naccept: Steps taken.
        nfev: Passes through the objective, those made for a derivative included.
        njev: Gradients.
        nhev: Hessian-vector products; a dense Hessian counts one for each variable.
        history: A `History` of each step, with `history=True`.
        gtol: The tolerance that was asked for, if any.
    """

    x: Any
    fun: Array
    grad: Any
    aux: Any
    optimality: Array
    violation: Array
    multipliers: Multipliers
    status: Array
    nit: Array
    naccept: Array
    nfev: Array
    njev: Array
    nhev: Array
    history: Any
    gtol: Array | None

    @property
    def success(self) -> Array:
        """Whether the status is `CONVERGED`."""
        return self.status == Status.CONVERGED.value

    @property
    def message(self) -> str:
        """What happened and what to try. For a batch, the tally and an example of each failure."""
        return report.message(self)

    def __repr__(self) -> str:
        return report.summary(self)

    def __bool__(self) -> bool:
        # Python would otherwise ask for the length, which a single result lacks.
        return True

    def __len__(self) -> int:
        if np.ndim(self.status) == 0:
            raise TypeError("This is a single result. Only a batch has a length and members.")
        return len(self.status)

    def __getitem__(self, index: Any) -> Self:
        size = len(self)
        # JAX would clamp the index, and return the wrong member in silence.
        if isinstance(index, int | np.integer) and not -size <= index < size:
            raise IndexError(f"There is no member {index} in a batch of {size}.")
        index = np.asarray(index) if isinstance(index, list) else index
        return jax.tree.map(lambda leaf: leaf[index] if is_array(leaf) else leaf, self)

    def __iter__(self) -> Iterator[Self]:
        return (self[index] for index in range(len(self)))
