"""The parameters of an equation, as values that are equal if they mean the same."""

import dataclasses
import enum
import hashlib
import types
import weakref
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
from jax.extend import core

from jaxtr._inputs.leaves import is_random_key
from jaxtr._tracing import kinds
from jaxtr._tracing.callbacks import Callback, is_jax_value, parts_of_callable

# An array of no more entries is a table of coefficients, which a program may keep, and not data.
COEFFICIENTS = 64
# An object may refer to all of a user's program. Past this many, objects count by their identity.
OPENED_OBJECTS = 200


class Describer:
    """Turns an equation's parameters into hashable values that compare by content.

    Libraries make new parameter objects at each trace, so their identities cannot be compared.
    """

    def __init__(self, sealed: Callable[[Any], Hashable], at_run_time: bool) -> None:
        """`sealed` describes a nested jaxpr. `at_run_time` says that the equation is a callback.

        A callback may write to its objects, so those are not compared by their contents.
        """
        self._sealed, self._room = sealed, 0 if at_run_time else OPENED_OBJECTS
        self._opened: dict[int, tuple[int, Any]] = {}
        self.met_object = self.holds_data = False

    def describe(self, value: Any) -> Any:
        """A hashable description of a parameter's present contents."""
        if value is None or isinstance(value, int | str | bytes | np.dtype | enum.Enum | type):
            return value
        if isinstance(value, float | complex):
            return type(value), repr(value)
        if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
            return self._sealed(value)
        if isinstance(value, np.ndarray | np.generic | jax.Array):
            self.holds_data |= value.size > COEFFICIENTS
            return contents(value)
        if isinstance(value, dict):
            return tuple((name, self.describe(each)) for name, each in value.items())
        if isinstance(value, set | frozenset):
            return frozenset(map(self.describe, value))
        if isinstance(value, list) or type(value).__hash__ is tuple.__hash__:
            return tuple(map(self.describe, value))
        if (settings := kinds.settings_of(value)) is not None:
            return type(value), self.describe(settings)
        if is_jax_value(value) or isinstance(value, types.CodeType):
            return value
        return self._object(value)

    def _object(self, value: Any) -> Any:
        self.met_object = True
        if id(value) in self._opened:
            return "again", self._opened[id(value)][0]
        if len(self._opened) < self._room and (parts := _parts(value)) is not None:
            self._opened[id(value)] = len(self._opened), value
            return type(value), self.describe(parts)
        callback = Callback(value)
        self.holds_data |= callback.holds_data
        return callback


def _parts(value: Any) -> Any:
    """All that an object holds, if Python can see it all."""
    is_plain = type(value).__new__ is object.__new__ and type(value) is not object
    if is_plain or dataclasses.is_dataclass(value):
        return (object.__getstate__(value),)
    return parts_of_callable(value)


# A JAX array never changes, so it is read only once.
_contents: dict[int, Hashable] = {}


def contents(array: Any) -> Hashable:
    """A hashable value that is equal for arrays of the same dtype, shape and entries."""
    if isinstance(array, jax.core.Tracer):
        # Its value is not known yet, so it equals nothing else.
        return object()
    if not isinstance(array, jax.Array):
        return str(array.dtype), array.shape, hashlib.sha256(np.asarray(array).tobytes()).digest()
    if id(array) not in _contents:
        with jax.core.eval_context():
            bits = jax.random.key_data(array) if is_random_key(array.dtype) else array
            parts = (
                [bits] if bits.is_fully_addressable else [s.data for s in bits.addressable_shards]
            )
        _contents[id(array)] = str(array.dtype), *(contents(np.asarray(part)) for part in parts)
        weakref.finalize(array, _contents.pop, id(array), None)
    return _contents[id(array)]
