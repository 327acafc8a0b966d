"""Reading the custom rules of a function, which its jaxpr does not show.

JAX runs a rule only when it differentiates or batches the function, and what the rule reads
is then traced into the program. So derivatives are traced too, as long as they show new rules.
"""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxtr._tracing import bodies, kinds, substitution, survey
from jaxtr._tracing.forms import Form, form_of

# No method takes more derivatives than this, or more than one of a `custom_vjp`.
DEPTH = 3


def forms_of_rules(closed: Any, inputs: list[Array], variables: int) -> list[Form]:
    """The forms of the derivatives, and the batched trace, that show a jaxpr's custom rules.

    The first `variables` of its `inputs` are the variables of the problem.
    """
    form = form_of(closed)
    if not form.rules:
        return []
    # The function's own numbers are made inputs, so that only those of its rules are left to show.
    values = [*inputs, *form.values]
    # Rules that JAX itself remembers, as it does under `jit`, are the same as last time.
    key = form.key, sorted(cache.serial for cache in form.caches), list(map(_is_traced, values))
    cache = max(form.caches, key=lambda cache: cache.serial)
    if cache.key != key:
        cache.key, cache.forms = key, list(_traced_rules(closed, values, len(inputs), variables))
    return cache.forms


def _traced_rules(closed: Any, values: list[Array], inputs: int, variables: int) -> Iterator[Form]:
    seen = set(form_of(closed).rules)

    def function(*values: Array) -> list[Array]:
        return substitution.evaluate(closed, values[inputs:], *values[:inputs])

    if any(kinds.is_batching_rule(rule[0]) for rule in seen):
        with contextlib.suppress(Exception):
            yield form_of(jax.make_jaxpr(_batched(function))(*values))

    floats = [place for place, value in enumerate(values) if _is_float(value)]
    own = [place for place in floats if place < variables]
    # A solution can be differentiated only in what is traced.
    traced = [place for place in floats if place in own or _is_traced(values[place])]
    for _ in range(1 if survey.holds(bodies.bare(closed), kinds.has_reverse_rule) else DEPTH):
        found = _first_derivative(function, values, [traced, own] if traced != own else [own])
        if found is None:
            return
        function, form = found
        yield form
        if form.rules <= seen:
            return
        seen |= form.rules


def _is_float(value: Any) -> bool:
    return jnp.issubdtype(value.dtype, jnp.inexact)


def _is_traced(value: Any) -> bool:
    return isinstance(value, jax.core.Tracer)


def _batched(function: Callable) -> Callable:
    return lambda *values: jax.vmap(function)(*(jnp.stack([value, value]) for value in values))


def _first_derivative(
    function: Callable, values: list[Array], choices: Sequence[list[int]]
) -> tuple[Callable, Form] | None:
    """A derivative and its form, in the first of the `choices` of inputs that JAX can trace."""
    for places in choices:
        for reverse in (True, False):
            # A rule may raise anything to say that it has no such derivative.
            with contextlib.suppress(Exception):
                closed = jax.make_jaxpr(_derivative(function, places, reverse))(*values)
                return partial(bodies.call, closed), form_of(closed)
    return None


def _derivative(function: Callable, places: list[int], reverse: bool) -> Callable:
    """A VJP or a JVP in the inputs at `places`. Only its trace matters, so any seed will do."""

    def derivative(*values: Array) -> list[Array]:
        def of_moving(moving: list[Array]) -> list[Array]:
            moved = dict(zip(places, moving, strict=True))
            outputs = function(*(moved.get(*pair) for pair in enumerate(values)))
            return [jnp.asarray(output) for output in outputs if _is_float(jax.typeof(output))]

        moving = [values[place] for place in places]
        if not reverse:
            return jax.jvp(of_moving, (moving,), (moving,))[1]
        outputs, pull_back = jax.vjp(of_moving, moving)
        return pull_back(outputs)[0]

    return derivative
