"""Solvers that run as one compiled program: jaxtr, Optax and Optimistix."""

import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
import optimistix

import jaxtr
from benchmarks.cutest.derivatives import Compiled
from benchmarks.cutest.problems import Problem
from benchmarks.cutest.runs import Outcome
from benchmarks.cutest.scoring import GRADIENT_TOLERANCE

MAX_STEPS = 20_000
CONSTRAINED_MAX_STEPS = 3_000
CONSTRAINED_GTOL = 1e-7


def solve_jaxtr(
    name: str, options: dict[str, bool], problem: Problem, start: np.ndarray
) -> tuple[np.ndarray, Outcome]:
    method = getattr(jaxtr.methods, name)(**options) if options else name

    def solve(x0: jax.Array) -> tuple[jax.Array, ...]:
        result = jaxtr.minimize(
            problem.fun,
            x0,
            method=method,
            bounds=problem.bounds,
            eq=problem.eq,
            ineq=problem.ineq,
            gtol=CONSTRAINED_GTOL if problem.constrained else GRADIENT_TOLERANCE,
            max_steps=CONSTRAINED_MAX_STEPS if problem.constrained else MAX_STEPS,
        )
        counts = result.nit, result.nfev, result.njev, result.nhev
        return result.x, result.status, result.success, *counts

    return _timed(solve, start, lambda status: jaxtr.Status(status).name)


def solve_optax(problem: Problem, start: np.ndarray) -> tuple[np.ndarray, Outcome]:
    optimizer = optax.lbfgs()
    value_and_grad = optax.value_and_grad_from_state(problem.fun)
    get = optax.tree.get

    def unfinished(carry: tuple[jax.Array, Any, jax.Array]) -> jax.Array:
        x, state, _ = carry
        steps = get(state, "count")
        going = ~_stationary(get(state, "grad")) & jnp.isfinite(x).all()
        return (steps == 0) | (going & (steps < MAX_STEPS))

    def step(carry: tuple[jax.Array, Any, jax.Array]) -> tuple[jax.Array, Any, jax.Array]:
        x, state, calls = carry
        value, grad = value_and_grad(x, state=state)
        update, state = optimizer.update(
            grad, state, x, value=value, grad=grad, value_fn=problem.fun
        )
        return x + update, state, calls + get(state, "num_linesearch_steps")

    def solve(x0: jax.Array) -> tuple[Any, ...]:
        x, state, calls = jax.lax.while_loop(
            unfinished, step, (x0, optimizer.init(x0), jnp.array(1))
        )
        success = _stationary(get(state, "grad"))
        return x, success, success, get(state, "count"), calls, calls

    return _timed(solve, start, _describe_peer)


def solve_optimistix(name: str, problem: Problem, start: np.ndarray) -> tuple[np.ndarray, Outcome]:
    class WithGradientTest(getattr(optimistix, name)):  # type: ignore[misc]
        def terminate(
            self, fn: Any, y: jax.Array, args: Any, options: Any, state: Any, tags: Any
        ) -> tuple[jax.Array, Any]:
            # Before the first step the state holds a placeholder for the gradient.
            return ~state.first_step & _stationary(state.f_info.grad), state.result

    def solve(x0: jax.Array) -> tuple[Any, ...]:
        solution: optimistix.Solution = optimistix.minimise(
            lambda x, _: problem.fun(x),
            WithGradientTest(rtol=0.0, atol=0.0),
            x0,
            max_steps=MAX_STEPS,
            throw=False,
        )
        success = solution.result == optimistix.RESULTS.successful
        steps = solution.stats["num_steps"]
        return solution.value, success, success, steps, steps, solution.state.num_accepted_steps

    return _timed(solve, start, _describe_peer)


def _stationary(gradient: jax.Array) -> jax.Array:
    return jnp.all(jnp.abs(gradient) <= GRADIENT_TOLERANCE)


def _describe_peer(success: int) -> str:
    return "CONVERGED" if success else "NOT_CONVERGED"


def _timed(
    solve: Callable[[jax.Array], tuple[Any, ...]], start: np.ndarray, describe: Callable[[int], str]
) -> tuple[np.ndarray, Outcome]:
    """Compile `solve` and run it once. It returns `x` and then the fields of an `Outcome`."""
    compiled = Compiled(solve, start)
    started = time.process_time()
    x, status, success, *counts = compiled(start)
    seconds = time.process_time() - started
    return x, Outcome(
        describe(int(status)),
        bool(success),
        **dict(zip(("steps", "values", "gradients", "products"), map(int, counts), strict=False)),
        seconds=seconds,
        compile_seconds=compiled.compile_seconds,
    )
