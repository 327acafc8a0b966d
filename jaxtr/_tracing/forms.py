"""Splitting a jaxpr into its form and its values. Two jaxprs are equal if both of those are.

The *values* are the arrays and numbers that `substitution` can turn into inputs. The *form* is all
the rest: operations, shapes, settings, and any value that `substitution` cannot reach.
"""

import itertools
import weakref
from collections.abc import Hashable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import jax
import numpy as np
from jax.extend import core

from jaxtr._tracing import bodies, kinds
from jaxtr._tracing.parameters import COEFFICIENTS, Describer, contents


class Key(tuple):
    """A tuple that hashes its contents once."""

    @cached_property
    def _hash(self) -> int:
        return tuple.__hash__(self)

    def __hash__(self) -> int:
        return self._hash


@dataclass(eq=False)
class RuleCache:
    """Identifies one jaxpr that has custom rules, and caches their traces while it lives."""

    serial: int = field(default_factory=itertools.count().__next__)
    key: Any = None
    """What `rules.forms_of_rules` was last asked."""
    forms: list["Form"] = field(default_factory=list)
    """What it returned."""


@dataclass(eq=False)
class Form:
    """A jaxpr, split into a hashable `key` for its structure and a list of its `values`."""

    key: Key = Key()
    values: list = field(default_factory=list)
    """Its constants; then each equation's literals and numbers, and the values of its
    bodies; then the literals among its outputs."""
    marks: list[bytes | None] = field(default_factory=list)
    """For each value, its bytes if it is a number, and `None` if it is an array."""
    spans: list[int] = field(default_factory=list)
    """How many of the values each equation has."""
    rules: set[Key] = field(default_factory=set)
    """The equations that hold Python objects, which may do more than the jaxpr shows."""
    caches: set[RuleCache] = field(default_factory=set)
    """One for each jaxpr, this or a nested one, that has such an equation."""
    holds_data: bool = False
    """Whether its compiled program would keep the caller's data, with its values as inputs."""
    mixes_members: bool = False
    """Whether any of its equations passes `kinds.mixes_members`."""

    @cached_property
    def sealed(self) -> Key:
        """The key of the form together with its values."""
        return Key((self.key, *self.contents()))

    def contents(self) -> list[Hashable]:
        """A hashable description of each value."""
        pairs = zip(self.values, self.marks, strict=True)
        return [mark or contents(value) for value, mark in pairs]

    @property
    def holds_data_if_sealed(self) -> bool:
        """Whether its program would keep the caller's data, with its values compiled in."""
        return self.holds_data or any(value.size > COEFFICIENTS for value in self.values)


# A function under `jit` gives the same jaxpr each time, which therefore is read only once.
_forms: weakref.WeakKeyDictionary[Any, Form] = weakref.WeakKeyDictionary()


def form_of(closed: Any) -> Form:
    """Split a jaxpr into its form and its values."""
    if (form := _forms.get(closed)) is None:
        form = _forms[closed] = _Reader().read(closed)
    return form


def is_value(atom: Any) -> bool:
    """Whether an operand is a literal that could be an input instead."""
    kind: Any = atom.aval
    return isinstance(atom, core.Literal) and kind.dtype != jax.dtypes.float0


class _Reader:
    def __init__(self) -> None:
        self._form = Form()
        self._numbers: dict[Any, int] = {}
        self._cache = RuleCache()

    def read(self, closed: Any) -> Form:
        form, (jaxpr, consts) = self._form, bodies.opened(closed)
        inputs = [*jaxpr.constvars, *jaxpr.invars]
        self._name(inputs)
        form.values += consts
        form.marks += [None] * len(consts)
        lines = [tuple(variable.aval for variable in inputs)]
        for equation in jaxpr.eqns:
            before = len(form.values)
            lines.append(self._equation(equation))
            form.spans.append(len(form.values) - before)
        form.key = Key((*lines, self._operands(jaxpr.outvars)))
        return form

    def _name(self, variables: list) -> None:
        for variable in variables:
            self._numbers[variable] = len(self._numbers)

    def _operands(self, atoms: list) -> tuple:
        for atom in filter(is_value, atoms):
            self._add(atom.val if atom.aval.shape else np.asarray(atom.val, atom.aval.dtype))
        return tuple(a.aval if isinstance(a, core.Literal) else self._numbers[a] for a in atoms)

    def _add(self, value: Any) -> None:
        self._form.values.append(value)
        self._form.marks.append(None if value.shape else value.tobytes())

    def _equation(self, equation: Any) -> tuple:
        form, operands = self._form, self._operands(equation.invars)
        self._name(equation.outvars)
        form.mixes_members |= kinds.mixes_members(equation)
        settings: tuple
        if (primal := kinds.primal(equation)) is not None:
            # The rule itself is left out here. `rules.py` traces it.
            settings = self._sealed(primal), type(equation.params.get("_prim"))
            if not kinds.is_standard(equation):
                self._add_rule(equation.primitive, kinds.source(primal), settings)
        else:
            numbers, inner, rest = bodies.parts(equation)
            for number in numbers:
                self._add(np.asarray(number, np.int32))
            describer = Describer(self._sealed, at_run_time=kinds.is_callback(equation))
            settings = tuple(map(self._open, inner)), describer.describe(rest)
            form.holds_data |= describer.holds_data
            if describer.met_object and not kinds.has_no_rules(equation):
                self._add_rule(equation.primitive, settings)
        return equation.primitive, operands, settings, equation.ctx

    def _add_rule(self, *description: Any) -> None:
        self._form.rules.add(Key(description))
        self._form.caches.add(self._cache)

    def _inherit(self, inner: Form) -> None:
        self._form.rules |= inner.rules
        self._form.caches |= inner.caches

    def _open(self, body: Any) -> Key:
        """The key of a nested jaxpr whose values can be substituted. They join this form's."""
        form, inner = self._form, form_of(body)
        form.values += inner.values
        form.marks += inner.marks
        self._inherit(inner)
        form.holds_data |= inner.holds_data
        form.mixes_members |= inner.mixes_members
        return inner.key

    def _sealed(self, body: Any) -> Key:
        """The key of a nested jaxpr whose values cannot be substituted, and so are in the key."""
        inner = form_of(body)
        self._inherit(inner)
        self._form.holds_data |= inner.holds_data_if_sealed
        # A tracer cannot enter through a parameter. One that is left there is passed as an operand.
        pairs = zip(inner.values, inner.contents(), strict=True)
        return Key((inner.key, *(c for v, c in pairs if not isinstance(v, jax.core.Tracer))))
