"""The errors of a solve: the derivatives at its answer, put into the formula that suits them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxtr._calls.program import Operands, Program
from jaxtr._constrained.kkt.interface import KKTSolver
from jaxtr._implicit.conditions import Conditions
from jaxtr._implicit.differences import product_noise
from jaxtr._linalg.factor import on_diagonal
from jaxtr._linalg.vectors import dot
from jaxtr._problem.derivatives import columns, count_residuals, hessian, jacobian
from jaxtr._problem.losses import LOSSES, influence
from jaxtr._problem.problem import Problem
from jaxtr._records.iteration import Point
from jaxtr._uncertainty import formulas
from jaxtr._uncertainty.formulas import Errors, Subspace
from jaxtr._uncertainty.rules import with_derivatives
from jaxtr._xla.control import cond, zeros_like
from jaxtr.parts.curvature._base import MAX_DENSE_BYTES


class Answer(NamedTuple):
    """Where a solve ended, in the driver's variables."""

    operands: Operands
    point: Point
    free: Array
    """A mask of the variables that are not held, followed by one of the active constraints."""
    f_scale: Array | None
    wanted: Array
    """Whether the solve ended at a usable point. If not, the errors are NaN."""


class Estimate(NamedTuple):
    """The errors, in the caller's units."""

    covariance: Array
    deviations: Array
    """The standard errors, which may fit the dtype even where the variances do not."""
    root: Array
    """`R`, where the covariance is `RᵀR`. It has no derivative."""
    undetermined: Array
    """The variables that the data do not determine, whose variances are infinite."""
    dof: Array | None
    """For a fit, the degrees of freedom: the residuals, less the directions that they determine."""


@dataclass(frozen=True, eq=False)
class Estimator:
    """Computes the `Estimate` at an `Answer`.

    With no `loss`, the objective is a negative log-likelihood. Under a robust loss, `program` must
    give the residuals without that loss.
    """

    program: Program
    loss: str | None
    absolute: bool
    """Whether the residuals are in units of their deviations, so that their scatter is not used."""
    run: Callable
    """`run(function, answer)` applies a function member by member."""

    def __call__(self, answer: Answer) -> Estimate:
        self._check_memory(answer.operands)
        exact = partial(self._estimate, differentiable=True) if self.program.order >= 2 else None
        return with_derivatives(partial(self.run, self._if_wanted), exact)(answer)

    def _check_memory(self, operands: Operands) -> None:
        problem = self.program.problem(operands)
        rows = max(problem.size, problem.rows, count_residuals(problem) if self.loss else 0)
        if rows * problem.start.nbytes > MAX_DENSE_BYTES:
            raise ValueError(
                f"errors: they need a matrix of {rows:,} × {problem.size:,}, which is more than "
                f"{MAX_DENSE_BYTES / 2**30:.0f} GiB. Pass fewer of the variables as x."
            )

    def _if_wanted(self, answer: Answer) -> Estimate:
        blank = zeros_like(jax.eval_shape(self._estimate, answer))
        blank = Estimate(*(each + jnp.nan for each in blank[:3]), *blank[3:])
        return cond(answer.wanted, partial(self._estimate, answer), lambda: blank)

    def _estimate(self, answer: Answer, differentiable: bool = False) -> Estimate:
        program, x = self.program, answer.point.x
        problem = program.problem(answer.operands)
        # The fallback is a loop of finite differences, which has no derivative.
        problem = replace(problem, needs_fallback=False) if differentiable else problem
        normals = None
        if problem.rows:
            rows: Any = KKTSolver().linearise(problem, x)[1]
            normals = jnp.where(answer.free[x.size :, None], rows.entries, 0)
        noise = program.eps ** (2 / 3 if program.mode == "differences" else 1)
        subspace = Subspace(answer.free[: x.size], normals, noise, differentiable)
        if self.loss is None:
            errors, dof = self._of_likelihood(problem, answer, subspace), None
        else:
            errors, dof = self._of_fit(*jacobian(problem, x), answer, subspace)
        # Errors that rest on the residuals' own scatter do not depend on their unit.
        by_scatter = self.loss is not None and (LOSSES[self.loss] or not self.absolute)
        unit = jnp.ones_like(x) * problem.units.x / (1 if by_scatter else problem.units.root)
        covariance = jnp.where(
            on_diagonal(x.size) & errors.undetermined, jnp.inf, errors.covariance
        )
        return Estimate(
            unit[:, None] * covariance * unit,
            unit * formulas.deviations(covariance),
            unit * errors.root,
            errors.undetermined,
            dof,
        )

    def _of_likelihood(self, problem: Problem, answer: Answer, subspace: Subspace) -> Errors:
        """The inverse of the Lagrangian's Hessian, by differences if JAX cannot give that."""
        program, (x, _, grad, *_), multipliers = self.program, answer.point, None
        if (given := answer.point.multipliers) is not None:
            multipliers = answer.free[x.size :] * jnp.concatenate([given.eq, given.ineq])
            grad = grad if subspace.normals is None else grad - multipliers @ subspace.normals
        if program.order >= 2:
            return formulas.of_likelihood(hessian(problem, x, multipliers), x, grad, subspace)
        lagrangian = Conditions(program, answer.operands, answer.point, {}).lagrangian
        z = x if multipliers is None else jnp.concatenate([x, multipliers])
        _, linear = jax.linearize(lambda x: jax.grad(lagrangian)(z.at[: x.size].set(x), {}), x)
        subspace = replace(subspace, noise=product_noise(program.mode, program.eps))
        return formulas.of_likelihood(columns(linear, problem)[:, : x.size], x, grad, subspace)

    def _of_fit(
        self, residuals: Array, transposed: Array, answer: Answer, subspace: Subspace
    ) -> tuple[Errors, Array]:
        """The errors of a fit, from its residuals and `Jᵀ`, and its degrees of freedom."""
        assert self.loss is not None
        slopes = None
        if LOSSES[self.loss] and answer.f_scale is not None:
            slopes = influence(residuals, self.loss, answer.f_scale / answer.operands.units.root)
        errors = formulas.of_squares(transposed, subspace, slopes)
        dof = residuals.size - errors.rank
        if slopes is not None:
            factor = jnp.where(dof > 0, 1, jnp.full_like(residuals[0], jnp.inf))
        elif self.absolute:
            return errors, dof
        else:
            factor = formulas.noise_variance(dot(residuals, residuals), dof)
        root = formulas.times(errors.root, jax.lax.stop_gradient(jnp.sqrt(factor)))
        return errors._replace(covariance=formulas.times(errors.covariance, factor), root=root), dof
