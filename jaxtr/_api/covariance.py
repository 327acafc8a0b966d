"""`covariance`."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from jaxtr._api.options import check
from jaxtr._api.solve import Plan, run
from jaxtr._linalg.vectors import dot
from jaxtr._reading.call import read
from jaxtr.parts.curvature._base import MAX_DENSE_BYTES
from jaxtr.parts.curvature._hessian import columns

# Columns that are dependent come out of QR independent by up to this many roundings.
RANK_MARGIN = 10


def covariance(
    residuals: Callable[..., Any], x: Any, args: Any = (), *, has_aux: bool = False
) -> Array:
    """Estimate the covariance of a least-squares fit, as `s² (JᵀJ)⁻¹`.

    `J` is the Jacobian of the `m` residuals in the `n` variables, and `s² = Σ r² / (m − n)`.

    Args:
        residuals: As for `least_squares`.
        x: The fitted variables.
        args: A tuple of further arguments.
        has_aux: Whether `residuals` returns `(residuals, aux)`.

    Returns:
        A matrix over the floating-point entries of `x`, in the order of `ravel_pytree`; a complex
        leaf gives its real parts and then its imaginary parts. The square roots of the diagonal
        are the standard errors. If `J` lacks full rank, so that the data do not determine the
        variables, every entry is infinite.

    Raises:
        ValueError: If there are no more residuals than variables.

    Example:
        >>> import jax.numpy as jnp, jaxtr
        >>> jaxtr.covariance(lambda mean: jnp.array([1.0, 3.0]) - mean, 2.0).round(4).tolist()
        [[1.0]]
    """
    return run(_covariance, read(*check(residuals, x, args, has_aux=has_aux, loss="linear")))


def _covariance(plan: Plan) -> Array:
    problem = plan.program.problem(plan.operands)
    residuals, x = problem.residuals, problem.start
    assert residuals is not None
    values = residuals(x)
    if values.size <= x.size:
        raise ValueError(
            f"residuals: {values.size} of them leave nothing from which to estimate the noise of "
            f"a fit in {x.size} variables. There must be more residuals than variables."
        )
    if values.size * x.nbytes > MAX_DENSE_BYTES:
        raise ValueError(
            f"residuals: their {values.size} × {x.size} Jacobian would need more than "
            f"{MAX_DENSE_BYTES / 2**30:.0f} GiB. Pass fewer of the variables as x."
        )
    if problem.order < 2:
        jacobian = jax.jacrev(residuals)(x)
    else:
        jacobian = columns(lambda vector: jax.jvp(residuals, (x,), (vector,))[1], problem).T

    # With columns of one size, the rank does not depend on the variables' units.
    sizes = jax.lax.stop_gradient(jnp.max(jnp.abs(jacobian), axis=0))
    sizes = jnp.where(sizes == 0, 1, sizes)
    upper = jnp.linalg.qr(jacobian / sizes)[1]
    inverse = solve_triangular(upper, jnp.eye(x.size, dtype=x.dtype))
    root = inverse * (jnp.sqrt(dot(values, values) / (values.size - x.size)) / sizes)[:, None]

    noise = problem.eps ** (2 / 3 if plan.program.mode == "differences" else 1)
    full_rank = jnp.linalg.norm(upper) * jnp.linalg.norm(inverse) * noise < 1 / RANK_MARGIN
    return jnp.where(full_rank | ~jnp.all(jnp.isfinite(jacobian)), root @ root.T, jnp.inf)
