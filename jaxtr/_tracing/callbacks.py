"""Telling whether two Python callbacks would do the same thing."""

import dataclasses
import enum
import functools
import types
from typing import Any

import numpy as np
from jax.sharding import Mesh

_VALUES = (types.NoneType, bool, int, str, bytes, range, np.dtype, enum.Enum)
_CODE = (type, types.ModuleType, np.ufunc)


class Callback:
    """A callable that a compiled program keeps, and calls while it runs.

    A `lambda` inside an objective is a new object at each trace, so callbacks are compared by their
    code and by what they close over. That is done at each comparison, since the callback of an
    older program closes over variables that may have been rebound since.
    """

    def __init__(self, function: Any) -> None:
        self._function = function

    @property
    def holds_data(self) -> bool:
        """Whether it closes over more than plain values and code."""
        walk = _Walk()
        walk.contents(self._function)
        return walk.met_object

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Callback) and (
            self._function is other._function
            or _Walk().contents(self._function) == _Walk().contents(other._function)
        )

    def __hash__(self) -> int:
        return hash(type(self._function))

    def __repr__(self) -> str:
        return "Callback"


class _Walk:
    """One traversal of a callback and of everything that it closes over."""

    def __init__(self) -> None:
        self.met_object = False
        self._functions: list[int] = []

    def contents(self, value: Any) -> Any:
        """A description to compare by: an immutable object's value, or a mutable one's identity."""
        if isinstance(value, float | complex | np.generic):
            return type(value), repr(value)
        if isinstance(value, _VALUES + _CODE):
            return type(value), value
        if (parts := self._parts(value)) is not None:
            return type(value), *map(self.contents, parts)
        if isinstance(value, types.CodeType) or is_jax_value(value):
            return value
        self.met_object |= not _is_text(value)
        return id(value)

    def _parts(self, value: Any) -> tuple | None:
        if isinstance(value, tuple):
            return value
        if isinstance(value, types.FunctionType):
            if id(value) in self._functions:
                return (self._functions.index(id(value)),)
            self._functions.append(id(value))
        if dataclasses.is_dataclass(value) and type(value).__module__.startswith("jax."):
            return tuple(getattr(value, field.name) for field in dataclasses.fields(value))
        return parts_of_callable(value)


def _is_text(value: Any) -> bool:
    """Whether a value is a list of messages, such as a library's error check closes over."""
    return type(value) is list and bool(value) and all(isinstance(v, str | bytes) for v in value)


def parts_of_callable(value: Any) -> tuple | None:
    """The code of a function or a method, and what it is bound to; `None` for any other value."""
    if isinstance(value, functools.partial):
        return value.func, value.args, *value.keywords.items()
    if isinstance(value, types.MethodType):
        return value.__func__, value.__self__
    if isinstance(value, types.BuiltinFunctionType):
        return value.__qualname__, value.__self__
    if not isinstance(value, types.FunctionType):
        return None
    try:
        cells = tuple(cell.cell_contents for cell in value.__closure__ or ())
    except ValueError:  # A variable that is not yet bound.
        cells = value.__closure__ or ()
    if value.__globals__.get("__name__", "").startswith("jax."):
        # JAX's wrappers put the arguments in a new dict each time, and never change it.
        cells = tuple(tuple(cell.items()) if type(cell) is dict else cell for cell in cells)
    defaults = value.__defaults__, *(value.__kwdefaults__ or {}).items()
    return value.__code__, id(value.__globals__), defaults, cells


def is_jax_value(value: Any) -> bool:
    """Whether a value is a hashable object of JAX's, such as a sharding or a tree structure."""
    kind = type(value)
    is_jaxs = kind.__module__.partition(".")[0] in ("jax", "jaxlib")
    return is_jaxs and kind.__hash__ is not None and not _can_be_called(value)


def _can_be_called(value: Any) -> bool:
    # A mesh can be called only as a decorator.
    return (callable(value) and not isinstance(value, Mesh)) or hasattr(value, "call_wrapped")
