"""What a solve returns."""

from dataclasses import dataclass
from typing import Any

import jax
from jax import Array

from jaxtr.parts._records import Multipliers, Status


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Result:
    """The answer of a solve. It is a pytree: under `vmap`, every field gains the batch axis.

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
        history: A record of each step, with `history=True`.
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
