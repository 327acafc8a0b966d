"""Tracing one of the caller's functions, on every call, and making inputs of what it captures."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtr._tracing import bodies, substitution
from jaxtr._tracing.forms import Form, Key, form_of
from jaxtr._tracing.rules import forms_of_rules

# The scalars of this many forms are remembered. Forgetting one costs at most a compilation.
REMEMBERED_FORMS = 1024


class Function(NamedTuple):
    """A function of lists of arrays, as a pytree whose arrays are all that it has captured."""

    body: Callable
    captured: list[Array]

    def __call__(self, *inputs: Any) -> Any:
        # A jaxpr gives a constant output back as a Python number.
        return jax.tree.map(jnp.asarray, self.body(self.captured, *inputs))


@dataclass(frozen=True, eq=False)
class Draft:
    """The body of a function that has just been traced. It still holds the caller's data."""

    closed: Any
    outputs: Any
    """The structure of its outputs."""
    form: Form
    rules: list[Form]
    """The forms that show its custom rules."""
    kept: tuple[bytes | None, ...]
    """For each of the form's values, its bytes if it is compiled in, and `None` if not."""
    places: tuple[int | None, ...]
    """For each value that is not compiled in, its index among the captured arrays."""
    example: tuple
    """The arguments that it was traced with: the captured arrays, the points and `args`."""

    @property
    def key(self) -> Key:
        """The cache key, which is equal for two functions if one compiled program serves both."""
        rules = tuple(form.sealed for form in self.rules)
        return Key((self.form.key, self.outputs, rules, self.kept, self.places))

    @property
    def holds_data(self) -> bool:
        """Whether its compiled program would keep the caller's data, in a rule or a callback."""
        return self.form.holds_data or any(form.holds_data_if_sealed for form in self.rules)

    def __call__(self, captured: list[Array], *inputs: Any) -> Any:
        values = [None if place is None else captured[place] for place in self.places]
        return self.outputs.unflatten(
            substitution.evaluate(self.closed, values, *jax.tree.leaves(inputs))
        )

    def detached(self) -> Callable:
        """The body traced again, so that it no longer refers to the caller's arrays."""
        closed = jax.make_jaxpr(self.__call__)(*self.example)
        return functools.partial(_evaluate, closed, self.outputs)


def _evaluate(closed: Any, outputs: Any, *inputs: Any) -> Any:
    return outputs.unflatten(bodies.call(closed, *jax.tree.leaves(inputs)))


def read_function(function: Callable, points: list, args: list[Array]) -> Function:
    """Trace `function(*points, *args)`. Derivatives are taken in the points."""
    # JAX remembers a trace by the function's identity, so it is given a new one.
    closed, shapes = jax.make_jaxpr(lambda *v: function(*v), return_shape=True)(*points, *args)
    form, variables = form_of(closed), jax.tree.leaves(points)
    rules = forms_of_rules(closed, [*variables, *args], len(variables))
    kept = _unchanged(form)
    # An array that is used in many places is passed once.
    lifted = {id(value): value for value, mark in zip(form.values, kept, strict=True) if not mark}
    order = {identity: place for place, identity in enumerate(lifted)}
    places = tuple(
        None if mark else order[id(value)] for value, mark in zip(form.values, kept, strict=True)
    )
    captured: list = [np.asarray(v) if isinstance(v, np.ndarray) else v for v in lifted.values()]
    example = (captured, *points, *args)
    draft = Draft(closed, jax.tree.structure(shapes), form, rules, kept, places, example)
    return Function(draft, captured)


def _unchanged(form: Form) -> tuple[bytes | None, ...]:
    """The bytes of each scalar that has been equal in every trace of this form; else `None`.

    Those scalars are compiled in, since XLA makes use of a constant. One that changes becomes an
    input.
    """
    memory = _seen_marks(hash(form.key), len(form.marks))
    pairs = zip(memory or form.marks, form.marks, strict=True)
    memory[:] = kept = tuple(mark if mark == before else None for before, mark in pairs)
    return kept


@functools.lru_cache(maxsize=REMEMBERED_FORMS)
def _seen_marks(form_hash: int, count: int) -> list[bytes | None]:
    """The mutable list in which `_unchanged` records a form's scalars.

    The key is a hash, so that it keeps no callback alive. A collision only turns some constants
    into inputs.
    """
    return []
