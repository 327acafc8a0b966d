"""`root`: the entry point for a system of equations."""

from collections.abc import Callable
from typing import Any

from jax.typing import ArrayLike

from jaxtr._api.options import check, for_root
from jaxtr._api.result import Result
from jaxtr._api.solve import solve_call


def root(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    bounds: Any = None,
    tol: ArrayLike | None = None,
    **options: Any,
) -> Result:
    """Solve `fun(x, *args) = 0`, by Newton's method where that works and else by a trust region.

    Like `minimize`, it composes with `jit`, `vmap` and `grad`.

    Args:
        fun: `fun(x, *args)`, which returns any pytree of real or complex arrays. There may be more
            or fewer equations than unknowns.
        x0: The start: a scalar or any pytree, as for `minimize`.
        args: A tuple of further arguments.
        bounds: `(lower, upper)`, as for `minimize`.
        tol: Succeed once no entry of `fun` is larger than this. By default, each must be zero to
            its own rounding error.
        **options: `method`, `max_steps`, `has_aux`, `history`, `callback`, `progress`, `x_scale`,
            `fixed`, `lanes`, `sparsity` and `kernel`, as for `minimize`. For a matrix-free solve,
            `preconditioner(v, x, *args)` estimates the inverse Jacobian times `v`.

    Returns:
        A result whose `violation` is the largest entry of the function, and whose `fun` is half the
        sum of their squares. At a minimum of that sum which is no root, it is `INFEASIBLE`.

    Example:
        >>> import jax.numpy as jnp, jaxtr
        >>> result = jaxtr.root(lambda x: jnp.cos(x) - x, 1.0)
        >>> bool(result.success), round(float(result.x), 5)
        (True, 0.73909)
    """
    return solve_call(*check(fun, x0, args, **for_root(bounds=bounds, tol=tol, **options)))
