"""What a solve returns."""

from dataclasses import dataclass

import jax
from jax import Array

from jaxtr._api import report
from jaxtr._api.fields import Fields
from jaxtr._records.status import Status


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Result(Fields):
    """The answer of a solve. It is a pytree: under `vmap`, every field gains the batch axis.

    A batch has a length, and can be indexed as an array can: `results[3]`,
    `results[results.success]`.

    Attributes:
        x: The answer, with the structure of `x0`. Short of convergence, the best point seen.
        fun: The objective at `x`, with any `l1` term. From `root`, half the sum of squares.
        grad: Its gradient at `x`, with `None` for the leaves that are not optimised. An `l1` term
            adds nothing to it at zero.
        aux: The objective's second output at `x`, with `has_aux=True`.
        optimality: The largest entry of the gradient: projected under bounds; of the Lagrangian,
            with complementarity, under constraints; of the least subgradient, with `l1`.
        violation: The largest violation of a bound or a constraint. From `root`, this and
            `optimality` are the largest residual.
        multipliers: `eq`, `ineq`, `lower` and `upper`, such that
            `∇f = J_eqᵀ eq + J_ineqᵀ ineq + lower − upper`. The last three are never negative.
        status: An integer that compares with `Status`.
        nit: The number of trial steps, which `max_steps` limits.
        naccept: The number of those that were accepted.
        nfev: The number of evaluations of the objective, those made for a derivative included.
        njev: The number of gradients.
        nhev: The number of Hessian-vector products. A dense Hessian counts one for each variable.
        history: A `History` of each step, with `history=True`.
        gtol: The tolerance that was asked for, if any.
        max_steps: The step limit, whether asked for or the method's own.
        noise: The change in `fun` that was found to be noise near `x`, or zero. `None` for plain
            arithmetic, whose only noise is rounding, and under `eq` or `ineq`.
        stderr: With `errors`, the standard error of each variable, in the form of `grad`: zero if
            it is fixed or on a bound, and infinite if it is not determined.
        covariance: With `errors`, a matrix over the floating-point entries of `x`, in the order of
            `ravel_pytree`. A complex leaf gives its real parts and then its imaginary parts.
        walk: From `basin_hopping`: the counts `hops`, `accepted` and `failed`, and the walker's
            lowest value `fun` after each of `nfev` evaluations, where that is not zero.
    """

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
