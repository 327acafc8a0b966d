"""The arrays whose values can be had before a program runs, such as its indices."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from jaxtr._jaxprs.dependence.rows import compact

# The zeros of data are structure only where at most this share is not zero. Elsewhere they are
# chance, and the next data would have another pattern, and so be compiled again.
MAX_DENSITY = 1 / 8
# A larger array is not computed from data just to see whether it is sparse.
MAX_COMPUTED = 2**22


@dataclass(eq=False)
class Known:
    """An array that is computed only if a pattern depends on it."""

    compute: Callable[..., Any]
    parents: Sequence["Known"] = ()
    sources: frozenset[int] = frozenset()
    """The inputs that it comes from."""
    by_value: frozenset[int] = frozenset()
    """Those of them whose zeros alone do not settle its own."""
    value: Any = field(default=None, init=False)

    @classmethod
    def given(cls, array: Any, *sources: int) -> "Known":
        """An input, or a constant of the program."""
        return cls(lambda: array, (), frozenset(sources))

    @classmethod
    def derived(cls, compute: Callable, parents: Sequence["Known"], moved: int = 0) -> "Known":
        """`compute` of some others, the first `moved` of which it only rearranges."""
        ties = [p.by_value for p in parents[:moved]] + [p.sources for p in parents[moved:]]
        sources = frozenset().union(*(parent.sources for parent in parents))
        return cls(compute, parents, sources, frozenset().union(*ties))

    def part(self, index: int) -> "Known":
        """One of the arrays of a list."""
        return Known(lambda arrays: arrays[index], [self], self.sources, self.by_value)

    def computed(self) -> Any:
        """The value. A chain of parents may be too long for recursion."""
        waiting = [self]
        while waiting:
            known = waiting[-1]
            if missing := [parent for parent in known.parents if parent.value is None]:
                waiting += missing
            elif waiting.pop().value is None:
                known.value = at_once(known.compute, *(parent.value for parent in known.parents))
        return self.value


def at_once(function: Callable, *arrays: Any) -> Any:
    """Call a function now, whatever is being traced."""
    with jax.core.eval_context(), jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ())):
        return function(*arrays)


@dataclass
class Consulted:
    """The inputs that a pattern holds only for: by their values, or just by their zeros."""

    values: set[int] = field(default_factory=set)
    zeros: set[int] = field(default_factory=set)

    def read(self, known: Known) -> np.ndarray:
        """The value of an array."""
        self.values |= known.sources
        return np.asarray(known.computed())

    def nonzeros(self, known: Any, size: int) -> np.ndarray | None:
        """Where an array of this `size` is not zero, if that is known and is structure."""
        if not isinstance(known, Known) or (known.by_value and size > MAX_COMPUTED):
            return None
        value = np.asarray(known.computed())
        mask = compact(value) != 0
        if np.count_nonzero(mask) > (MAX_DENSITY * mask.size if known.sources else mask.size - 1):
            return None
        self.values |= known.by_value
        self.zeros |= known.sources
        return np.broadcast_to(mask, value.shape)
