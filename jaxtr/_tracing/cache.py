"""The cache of compiled programs, keyed by what a function traces to and not by its identity."""

import contextlib
import functools
import itertools
import weakref
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeGuard

import jax

from jaxtr._inputs.leaves import Split, Static, split
from jaxtr._tracing.forms import Key
from jaxtr._tracing.functions import Draft
from jaxtr._xla.settings import is_transformed, solver_settings

# Beyond this many the least recently used is dropped, so that a long process does not grow.
CACHED_PROGRAMS = 128
# These flags are left out of the key, so that logging compilations does not cause one.
_DIAGNOSTICS = ("jax_log_compiles", "jax_explain_cache_misses")


@dataclass
class _Entry:
    value: Any
    used: int
    ties: list[weakref.ref] = field(default_factory=list)
    """Weak references to its owners, whose callbacks evict it."""


_entries: dict[Key, _Entry] = {}
_clock = itertools.count()


def compiled(function: Callable, *inputs: Any, owners: Sequence[Any] = ()) -> Any:
    """`function(*inputs)` under `jit`, for inputs that hold traced functions and other settings.

    A program that has to keep something of the caller's is dropped along with any of its `owners`.
    """
    parts = split(inputs)
    drafts = [leaf.value for leaf in parts.rest if _is_draft(leaf)]
    # A jaxpr keeps its custom rules alive, with all that they close over. Machine code does not,
    # and where nothing transforms the call, it is all that is needed.
    code_only = any(draft.form.rules for draft in drafts) and not is_transformed()
    key = Key(
        (
            function,
            parts.structure,
            tuple(leaf.value.key if _is_draft(leaf) else leaf for leaf in parts.rest),
            jax.config.jax_debug_nans,
            _signature(parts.arrays) if code_only else None,
        )
    )
    return remembered(key, lambda: _build(function, parts, code_only), owners)(*parts.arrays)


def remembered(key: Key, make: Callable[[], Any], owners: Sequence[Any]) -> Any:
    """The cached value for `key`, or else `make()`. It is evicted by age, or when an owner dies."""
    entry = _entries.get(key) or _store(key, make(), owners)
    entry.used = next(_clock)
    return entry.value


def _is_draft(leaf: Static | None) -> TypeGuard[Static]:
    return leaf is not None and isinstance(leaf.value, Draft)


def _signature(arrays: list) -> Hashable:
    """The types, placements and flags by which `jit` would tell compiled programs apart."""
    placed = [(getattr(a, "sharding", None), getattr(a, "committed", None)) for a in arrays]
    flags = [value for name, value in jax.config.values.items() if name not in _DIAGNOSTICS]
    return *map(jax.typeof, arrays), *placed, *map(Static, [*flags, jax.sharding.get_mesh()])


def _build(function: Callable, parts: Split, code_only: bool) -> Callable:
    rest = tuple(Static(leaf.value.detached()) if _is_draft(leaf) else leaf for leaf in parts.rest)
    inputs = Split([], rest, parts.structure)

    @functools.wraps(function)
    def flat(*arrays: Any) -> Any:
        with solver_settings():
            return function(*inputs.filled(arrays))

    del flat.__wrapped__
    return jax.jit(flat).lower(*parts.arrays).compile() if code_only else jax.jit(flat)


def _store(key: Key, value: Any, owners: Sequence[Any]) -> _Entry:
    entry = _entries[key] = _Entry(value, next(_clock))
    for owner in owners:
        with contextlib.suppress(TypeError):  # It takes no weak reference.
            entry.ties.append(weakref.ref(owner, lambda _: _entries.pop(key, None)))
    if len(_entries) > CACHED_PROGRAMS:
        oldest, _ = min(list(_entries.items()), key=lambda item: item[1].used)
        _entries.pop(oldest, None)
    return entry
