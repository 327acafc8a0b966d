"""`multistart`."""

from collections.abc import Callable
from typing import Any

import jax

from jaxtr._api.minimize import minimize
from jaxtr._multistart.results import Results


def multistart(
    fun: Callable[..., Any],
    starts: Any,
    args: Any = (),
    in_axes: Any = None,
    *,
    solver: Callable[..., Any] = minimize,
    progress: bool = False,
    **options: Any,
) -> Results:
    """Solve from many starts."""
    args = tuple(args) if type(args) in (tuple, list) else (args,)
    solve = jax.vmap(lambda x0, args: solver(fun, x0, args, **options), (0, in_axes))
    return Results(**vars(solve(starts, args)))
