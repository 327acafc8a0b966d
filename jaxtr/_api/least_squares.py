"""`least_squares`: nonlinear least squares, with an optional robust loss."""

from collections.abc import Callable
from typing import Any

from jax.typing import ArrayLike

from jaxtr._api.options import check
from jaxtr._api.result import Result
from jaxtr._api.solve import solve_call


def least_squares(
    residuals: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    loss: str = "linear",
    f_scale: ArrayLike = 1.0,
    **options: Any,
) -> Result:
    """Minimise half the sum of squares of some residuals, with Gauss–Newton curvature.

    Args:
        residuals: `residuals(x, *args)`, which returns any pytree of real or complex arrays.
        x0: The start, as for `minimize`.
        args: A tuple of further arguments.
        loss: `"linear"`, `"huber"`, `"soft_l1"` or `"cauchy"`, as in SciPy: the objective is
            `½ Σ f_scale² ρ(r² / f_scale²)`.
        f_scale: The size of residual at which a robust loss begins to discount it.
        **options: Any option of `minimize`. With `errors=True` the noise is estimated from the
            residuals; with `errors="absolute"` each is taken to have a deviation of 1.

    Returns:
        A result whose `fun` is that objective: by default, half the sum of squares.

    Example:
        >>> import jax.numpy as jnp, jaxtr
        >>> t = jnp.arange(4.0)
        >>> fit = jaxtr.least_squares(lambda k, y: jnp.exp(-k * t) - y, 1.0, args=(0.5**t,))
        >>> round(float(fit.x), 4)
        0.6931
    """
    return solve_call(*check(residuals, x0, args, loss=loss, f_scale=f_scale, **options))
