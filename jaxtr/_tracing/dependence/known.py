"""The arrays whose values can be had before a program runs, such as its indices."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from jaxtr._tracing.dependence.rows import compact

# The zeros of data are structure only where at most this share is not zero. Elsewhere they are
# chance, and the next data would have another pattern, and so be compiled again.
MAX_DENSITY = 1 / 8
# A larger array is not computed from data just to see whether it is sparse.
MAX_COMPUTED = 2**22
# XLA may turn a quotient into a product, or fuse two operations. That can move a result by this
# many units in the last place.
ROUNDINGS = 2


@dataclass(eq=False)
class Known:
    """An array that does not depend on the variables, computed only if a pattern needs it."""

    compute: Callable[..., Any]
    parents: Sequence["Known"] = ()
    sources: frozenset[int] = frozenset()
    """The positions of the program's inputs that it is computed from."""
    by_value: frozenset[int] = frozenset()
    """The sources whose values, and not only whose zeros, decide where it is zero."""
    rounded: bool = False
    """Whether floating-point arithmetic led to it, which a compiled program may round otherwise."""
    _values: dict[int, Any] = field(default_factory=dict, init=False)

    @classmethod
    def given(cls, array: Any, *sources: int) -> "Known":
        """An input, or a constant of the program."""
        return cls(lambda: array, (), frozenset(sources))

    @classmethod
    def derived(
        cls, compute: Callable, parents: Sequence["Known"], moved: int = 0, rounds: bool = False
    ) -> "Known":
        """`compute` applied to `parents`, the first `moved` of which it only rearranges.

        `rounds` says that it does floating-point arithmetic.
        """
        ties = [p.by_value for p in parents[:moved]] + [p.sources for p in parents[moved:]]
        by_value = frozenset().union(*ties)
        sources = frozenset().union(*(parent.sources for parent in parents))
        rounded = any(parent.rounded for parent in parents)
        if rounds:
            inexact = cls(compute, parents, rounded=rounded)
            return cls(_perturbed, [inexact, _SIDE], sources, by_value, rounded=True)
        return cls(compute, parents, sources, by_value, rounded)

    def part(self, index: int) -> "Known":
        """Entry `index` of a value that is a list of arrays."""
        return Known.derived(lambda arrays: arrays[index], [self], moved=1)

    def computed(self, side: int = 0) -> Any:
        """The value. A `side` of −1 or 1 moves each rounded result on the way down or up."""

        def own(known: Known) -> int:
            return side * known.rounded

        waiting = [self]  # A chain of parents may be too long for recursion.
        while waiting:
            known = waiting[-1]
            if missing := [parent for parent in known.parents if own(parent) not in parent._values]:
                waiting += missing
            elif own(waiting.pop()) not in known._values:
                inputs = (parent._values[own(parent)] for parent in known.parents)
                known._values[own(known)] = eagerly(known.compute, *inputs)
        return self._values[own(self)]


def _perturbed(arrays: Sequence[Any], side: int) -> list[Any]:
    def perturb(array: Any) -> Any:
        if not (side and jax.dtypes.issubdtype(array.dtype, np.floating)):
            return array
        array = np.asarray(array)
        change = side * ROUNDINGS * np.abs(np.spacing(array)) * (array != 0)
        return (array + change).astype(array.dtype)

    return list(map(perturb, arrays))


# As a parent, this hands `compute` the side that is being computed.
_SIDE = Known(lambda: None, rounded=True)
_SIDE._values.update({side: side for side in (-1, 0, 1)})


def eagerly(function: Callable, *arrays: Any) -> Any:
    """Call a function on concrete arrays, outside any trace or mesh that is active."""
    with jax.core.eval_context(), jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ())):
        return function(*arrays)


@dataclass
class Consulted:
    """The inputs that a pattern was found from, by their values or by their zeros alone.

    The pattern is valid for other data only if those are the same.
    """

    values: set[int] = field(default_factory=set)
    zeros: set[int] = field(default_factory=set)

    def read(self, known: Known) -> np.ndarray | None:
        """The value of an index; `None` if other rounding would change it."""
        self.values |= known.sources
        return _stable_under_rounding(known, lambda value: value)

    def nonzeros(self, known: Any, size: int) -> np.ndarray | None:
        """Where an array of this `size` is not zero; `None` unless it is known and sparse."""
        if not isinstance(known, Known) or (known.by_value and size > MAX_COMPUTED):
            return None
        value = np.asarray(known.computed())
        mask = compact(value) != 0
        if np.count_nonzero(mask) > (MAX_DENSITY * mask.size if known.sources else mask.size - 1):
            return None
        if _stable_under_rounding(known, lambda value: compact(value) != 0) is None:
            return None
        self.values |= known.by_value
        self.zeros |= known.sources
        return np.broadcast_to(mask, value.shape)


def _stable_under_rounding(
    known: Known, view: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray | None:
    """`view` of an array's value; `None` if other rounding would change that."""
    sides = (0, -1, 1) if known.rounded else (0,)
    own, *others = (view(np.asarray(known.computed(side))) for side in sides)
    return own if all(np.array_equal(own, other) for other in others) else None
