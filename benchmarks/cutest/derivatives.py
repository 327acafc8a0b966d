"""A problem's derivatives as NumPy functions, compiled once for the scorer and all peers."""

import functools
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.cutest.problems import Problem
from jaxtr._backends.kernel.cpu import plans


class Compiled:
    """A function compiled ahead of its first call, so that the two are timed apart."""

    def __init__(self, function: Callable[..., Any], *examples: np.ndarray) -> None:
        started = time.process_time()
        self._executable = jax.jit(function).lower(*examples).compile()
        # A later stage's kernel would otherwise be compiled inside the run that is timed.
        for key in list(plans._plans):
            plans.make_ready(key)
        self.compile_seconds = time.process_time() - started

    def __call__(self, *arguments: np.ndarray) -> Any:
        return jax.tree.map(np.array, self._executable(*arguments))


class Derivatives:
    """Each function is compiled when first asked for. Equalities come before inequalities."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.equalities, self.inequalities = (
            0 if part is None else jax.eval_shape(part, problem.x0).size
            for part in (problem.eq, problem.ineq)
        )

    @functools.cached_property
    def value(self) -> Compiled:
        return Compiled(self.problem.fun, self.problem.x0)

    @functools.cached_property
    def gradient(self) -> Compiled:
        return Compiled(jax.grad(self.problem.fun), self.problem.x0)

    @functools.cached_property
    def constraints(self) -> Compiled:
        return Compiled(self._constraints, self.problem.x0)

    @functools.cached_property
    def jacobian(self) -> Compiled:
        return Compiled(jax.jacfwd(self._constraints), self.problem.x0)

    @functools.cached_property
    def hessian(self) -> Compiled:
        """`(x, weights)` to the Hessian of `weights · (f, constraints)`."""

        def lagrangian(x: jax.Array, weights: jax.Array) -> jax.Array:
            return weights[0] * self.problem.fun(x) + weights[1:] @ self._constraints(x)

        weights = np.ones(1 + self.equalities + self.inequalities)
        return Compiled(jax.hessian(lagrangian), self.problem.x0, weights)

    @functools.cached_property
    def hessian_product(self) -> Compiled:
        def product(x: jax.Array, vector: jax.Array) -> jax.Array:
            return jax.jvp(jax.grad(self.problem.fun), (x,), (vector,))[1]

        return Compiled(product, self.problem.x0, self.problem.x0)

    def _constraints(self, x: jax.Array) -> jax.Array:
        parts = [part(x) for part in (self.problem.eq, self.problem.ineq) if part is not None]
        return jnp.concatenate([jnp.zeros(0), *parts])


@functools.lru_cache(maxsize=1)
def derivatives_of(problem: Problem) -> Derivatives:
    """Return the derivatives, shared for as long as the same problem is asked for."""
    return Derivatives(problem)
