"""A problem that has `data`, posed on some of its batches."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxtr._linalg.vectors import dot, finite_or_zero
from jaxtr._problem.problem import Problem, RowData, SingleRows, half_squares, with_l1
from jaxtr._xla.control import vary, varying_axes, zeros_like
from jaxtr._xla.settings import solver_settings

T = TypeVar("T")


def whole_output(data: RowData, x: Array, squares: bool) -> Array:
    """The value or the residuals of all the rows, with every derivative."""
    stacks = data.batching.map(lambda places: data.output(places, x), data.sampled)
    return jnp.concatenate([*map(jnp.ravel, stacks)]) if squares else data.batching.mean(*stacks)


def on_batch(problem: Problem, places: Array | None = None) -> Problem:
    """The problem as one batch, by default the first, estimates it. With no data, it is itself."""
    if (data := problem.data) is None:
        return problem
    places = data.batching.places(0) if places is None else places
    share = len(places) / data.batching.rows

    def residuals(places: Array, x: Array) -> Array:
        return data.output(places, x) * share**-0.5

    batch = replace(problem, data=None, cost=share * problem.cost)
    if problem.residuals is None:
        return replace(batch, value=with_l1(lambda x: data.output(places, x), problem.l1))
    return replace(
        batch,
        value=with_l1(lambda x: half_squares(residuals(places, x)), problem.l1),
        residuals=lambda x: residuals(places, x),
        single_rows=SingleRows(residuals, places, len(places)) if data.has_single_rows else None,
    )


def single_rows(problem: Problem) -> SingleRows:
    """The residuals of all the rows, row by row, whatever the sample."""
    data = problem.data
    assert data is not None and data.has_single_rows
    return SingleRows(
        data.output, jnp.arange(data.batching.rows, dtype=jnp.int32), data.batching.size
    )


def on_sample(problem: Problem, count: Array) -> Problem:
    """The problem as its first `count` batches estimate it."""
    assert problem.data is not None
    data = problem.data._replace(sampled=count)
    sampled = replace(problem, data=data, rebind=lambda u: on_sample(problem.in_units(u), count))

    # Reverse mode cannot undo a loop of unknown length, so the gradient is summed with the value.
    @jax.custom_jvp
    def value(x: Array) -> Array:
        return mean_value(sampled, x)

    @value.defjvp
    @solver_settings()
    def _(x: tuple[Array], dx: tuple[Array]) -> tuple[Array, Array]:
        mean, grad = _mean(sampled, lambda batch: jax.value_and_grad(batch.value)(*x), 0)
        return mean, dot(grad, *dx)

    def residuals(x: Array) -> Array:
        rows = data.batching.rows_in(count).astype(x.dtype) / data.batching.shards
        return whole_output(data, x, squares=True) * jnp.sqrt(data.batching.rows / rows)

    return replace(sampled, value=value, residuals=problem.residuals and residuals)


def mean_value(problem: Problem, x: Array, start: Any = 0) -> Array:
    """The value, as the batches of the sample from `start` on estimate it."""
    return _mean(problem, lambda batch: batch.value(x), start)


def fold(problem: Problem, add: Callable[[T, Problem, Any], T], total: T, start: Any = 0) -> T:
    """Run `total = add(total, batch, share)` over the sample's batches, from `start` on.

    `share` is the batch's share of those rows. With no data, the problem itself is the one batch.
    """
    if (data := problem.data) is None:
        return add(total, problem, 1.0)
    batching, stop = data.batching, data.batching.count if data.sampled is None else data.sampled
    rows = (batching.rows_in(stop) - batching.rows_in(start)).astype(problem.start.dtype)

    def add_batch(total: T, places: Array) -> T:
        return add(total, on_batch(problem, places), len(places) * batching.shards / rows)

    return batching.fold(add_batch, vary(total, varying_axes(problem.start)), start, stop)


def _mean(problem: Problem, function: Callable[[Problem], T], start: Any) -> T:
    """The weighted mean of `function` over the sample's batches, from `start` on.

    The sum is compensated (Kahan 1965), so that its error does not grow with the rows.
    """

    def add(carry: tuple, batch: Problem, share: Array) -> tuple:
        total, lost = carry
        term = jax.tree.map(lambda new, lost: share * new + lost, function(batch), lost)
        new = jax.tree.map(jnp.add, total, term)
        return new, jax.tree.map(lambda t, a, b: finite_or_zero(t - (b - a)), term, total, new)

    zeros = zeros_like(jax.eval_shape(lambda: function(on_batch(problem))))
    return fold(problem, add, (zeros, zeros), start)[0]
