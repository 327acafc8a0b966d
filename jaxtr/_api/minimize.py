"""`minimize`: the entry point for a scalar objective."""

from collections.abc import Callable
from typing import Any

from jax.typing import ArrayLike

from jaxtr._api.options import MethodLike, check
from jaxtr._api.result import Result
from jaxtr._api.solve import solve_call


def minimize(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    method: MethodLike = "auto",
    bounds: Any = None,
    eq: Callable[..., Any] | None = None,
    ineq: Callable[..., Any] | None = None,
    gtol: ArrayLike | None = None,
    max_steps: ArrayLike | None = None,
    has_aux: bool = False,
    history: bool = False,
    callback: Callable[..., Any] | None = None,
    progress: bool = False,
    *,
    x_scale: Any = None,
    preconditioner: Callable[..., Any] | None = None,
    lanes: int | None = None,
    sparsity: bool | str = "auto",
    warm_start: Result | None = None,
    fixed: Any = None,
    errors: bool | str = False,
    kernel: bool | str = "auto",
    data: Any = None,
    batch_size: int | None = None,
    l1: Any = None,
) -> Result:
    """Minimise a scalar function of a pytree.

    This is a pure JAX function: it composes with `jit`, `vmap`, `grad`, `jvp`, `scan` and
    `shard_map`. Each call traces the functions afresh, so it sees every change to what they read.
    It compiles only for a new form of function, method or set of shapes.

    Args:
        fun: `fun(x, *args)`, which returns a real scalar.
        x0: The start: any pytree. Its floating-point and complex leaves are optimised, and the
            rest come back untouched. In a list or tuple of scalars, integers are optimised too.
        args: A tuple of further arguments. Its floats and arrays are traced, and its integers
            stay Python's. It may hold pandas objects.
        method: A name from `jaxtr.methods`, what one of its functions returns, or a
            `jaxtr.parts.Method`.
        bounds: `(lower, upper)`, each a scalar, `None`, a pytree like `x0` or a prefix of one,
            in which a key that is left out has no bound. Or a `scipy.optimize.Bounds`.
        eq: `eq(x, *args)`, any pytree of arrays that must be zero.
        ineq: `ineq(x, *args)`, any pytree of arrays that must not be negative.
        gtol: Succeed once `optimality` and `violation` are at most this. By default, go on until
            the answer is as good as the dtype supports, whatever the scale of `fun`.
        max_steps: The limit on trial steps, accepted or not. Each method has its own default.
        has_aux: Whether `fun` returns `(value, aux)`.
        history: Record each step in `result.history`.
        callback: A Python function that is given a `StepReport` after each step. If it returns
            `True` or raises `StopIteration`, the run ends as `STOPPED`.
        progress: Show the step count, the value and the optimality on a line that updates.
        x_scale: The typical size of each variable, in the form of one side of `bounds`. By default
            it is found from the start and the derivatives there.
        preconditioner: `preconditioner(v, x, *args)`, a positive definite estimate of the inverse
            Hessian times the pytree `v`, for the matrix-free and limited-memory paths.
        lanes: Under `vmap`, how many members step together. By default it suits the platform. The
            kernel steps one member at a time, or as many as fill a SIMD vector.
        sparsity: `"auto"` looks for sparse derivatives beyond 200 variables, and factorises them
            where that pays. `True` insists, or raises with the reason that it cannot.
            `False` never looks. Under `eq` or `ineq`, `"auto"` looks beyond 64 variables,
            or 1,000 on an accelerator.
        warm_start: An earlier result of a problem with the same `eq` and `ineq`, whose multipliers
            and barrier to start from; or with the same `data`, whose sample to start from. `x0`
            still gives the point.
        fixed: The variables to hold at their values in `x0`: a list of its keys or indices, or
            booleans in the form of one side of `bounds`.
        errors: Fill `result.stderr` and `result.covariance`, taking `fun` for a negative
            log-likelihood.
        kernel: `"auto"` compiles the solve into one kernel where that pays, and otherwise leaves it
            to XLA. `True` insists, or raises with what prevents it. `False` always uses XLA.
        data: A pytree of arrays, or a table, with the rows first. Then `fun(x, batch, *args)` is
            the mean over the rows of a batch, and the objective is that over all of them. The solve
            starts on a sample, which it enlarges as needed.
        batch_size: The most rows to evaluate at once, which bounds the memory. By default it suits
            the device.
        l1: Adds `sum(l1 * |x|)` to the objective, so that variables can be exactly zero. A scalar,
            or weights in the form of one side of `bounds`. A key that is left out has no penalty.

    Returns:
        The result. A numerical failure is a status, never an exception.

    Example:
        >>> import jaxtr
        >>> result = jaxtr.minimize(lambda x: (x - 2) ** 2, 0.0)
        >>> bool(result.success), float(result.x)
        (True, 2.0)
    """
    call, options = check(
        fun,
        x0,
        args,
        method=method,
        bounds=bounds,
        eq=eq,
        ineq=ineq,
        gtol=gtol,
        max_steps=max_steps,
        has_aux=has_aux,
        history=history,
        callback=callback,
        progress=progress,
        x_scale=x_scale,
        preconditioner=preconditioner,
        lanes=lanes,
        sparsity=sparsity,
        warm_start=warm_start,
        fixed=fixed,
        errors=errors,
        kernel=kernel,
        data=data,
        batch_size=batch_size,
        l1=l1,
    )
    return solve_call(call, options)
