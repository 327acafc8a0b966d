"""The JAX solvers that jaxtr is timed against, all stopping on the same gradient test.

`PEERS[name](fun, x0, args)` returns the last point, and composes with `jit` and `vmap`. Those in
`COUNTING` return all of an `Ending`.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import lineax
import numpy as np
import optax
import optimistix
from jax import Array

GTOL = 1e-6
MAX_STEPS = 2000


class Ending(NamedTuple):
    """Where a peer stopped, and what it spent. A step is a turn of its outer loop."""

    x: Array
    success: Array
    steps: Array
    values: Array
    gradients: Array


def tolerance(like: Array, in_float64: float = GTOL) -> float:
    """Return the tolerance that asks for the same share of the digits in the dtype of `like`."""
    return in_float64 ** (jnp.finfo(like.dtype).nmant / np.finfo(np.float64).nmant)


def share_solved(gradients: Array) -> float:
    """Return the share of gradients, each along the last axis, that pass the test."""
    return float(np.mean(np.max(np.abs(gradients), axis=-1) <= tolerance(gradients)))


def _optax_lbfgs(
    fun: Callable[..., Array],
    x0: Array,
    args: tuple = (),
    max_steps: int = MAX_STEPS,
    gtol: float | None = None,
) -> Ending:
    optimizer, get = optax.lbfgs(), optax.tree.get
    gtol = tolerance(x0) if gtol is None else gtol

    def objective(x: Array) -> Array:
        return fun(x, *args)

    def unfinished(carry: tuple) -> Array:
        _, _, gradient, state, _ = carry
        return (jnp.max(jnp.abs(gradient)) > gtol) & (get(state, "count") < max_steps)

    def step(carry: tuple) -> tuple:
        x, value, gradient, state, calls = carry
        update, state = optimizer.update(
            gradient, state, x, value=value, grad=gradient, value_fn=objective
        )
        # `value_and_grad_from_state` would evaluate the objective again under `vmap`.
        found = get(state, "value"), get(state, "grad")
        return x + update, *found, state, calls + get(state, "num_linesearch_steps")

    start = (x0, *jax.value_and_grad(objective)(x0), optimizer.init(x0), jnp.array(1))
    x, _, gradient, state, calls = jax.lax.while_loop(unfinished, step, start)
    return Ending(x, jnp.max(jnp.abs(gradient)) <= gtol, get(state, "count"), calls, calls)


def _with_gradient_test(solver: type, gradient_of: Callable[[Any], Array], **options: Any) -> Any:
    """Build an Optimistix solver that stops on the gradient instead of on small steps."""

    class GradientTested(solver):
        def terminate(
            self, fn: Any, y: Array, args: Any, options: Any, state: Any, tags: Any
        ) -> tuple[Array, Any]:
            small = jnp.max(jnp.abs(gradient_of(state.f_info))) <= tolerance(y)
            # Before the first step the state holds a placeholder gradient of zeros.
            return small & ~state.first_step, state.result

    return GradientTested(rtol=0.0, atol=0.0, **options)


def _optimistix(
    solve: Callable[..., Any],
    solver: Any,
    fun: Callable[..., Array],
    x0: Array,
    args: tuple = (),
    max_steps: int = MAX_STEPS,
) -> Ending:
    solution = solve(
        lambda x, data: fun(x, *data), solver, x0, args, max_steps=max_steps, throw=False
    )
    steps, success = solution.stats["num_steps"], solution.result == optimistix.RESULTS.successful
    return Ending(solution.value, success, steps, steps, solution.state.num_accepted_steps)


def _point_only(solve: Callable[..., Ending]) -> Callable[..., Array]:
    return lambda *inputs, **limit: solve(*inputs, **limit).x


def _quasi_newton(solver: type) -> Callable[..., Ending]:
    tested = _with_gradient_test(solver, lambda point: point.grad)
    return partial(_optimistix, optimistix.minimise, tested)


def _levenberg_marquardt(linear_solver: Any) -> Callable[..., Array]:
    tested = _with_gradient_test(
        optimistix.LevenbergMarquardt,
        lambda point: point.compute_grad(),
        linear_solver=linear_solver,
    )
    return _point_only(partial(_optimistix, optimistix.least_squares, tested))


OPTAX = "Optax L-BFGS"
DENSE_PEER = "Optimistix BFGS"
COUNTING: dict[str, Callable[..., Ending]] = {
    OPTAX: _optax_lbfgs,
    DENSE_PEER: _quasi_newton(optimistix.BFGS),
    "Optimistix L-BFGS": _quasi_newton(optimistix.LBFGS),
}
PEERS = {name: _point_only(solve) for name, solve in COUNTING.items()}
# These take residuals for `fun`, and test the gradient of half their sum of squares.
LEAST_SQUARES_PEERS: dict[str, Callable[..., Array]] = {
    "Optimistix LM, QR": _levenberg_marquardt(lineax.QR()),
    "Optimistix LM, Cholesky": _levenberg_marquardt(lineax.Normal(lineax.Cholesky())),
}
