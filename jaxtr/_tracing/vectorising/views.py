"""Values as indices into a group's result, so that slicing or joining them computes nothing."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import numpy as np

from jaxtr._linalg.matrices import picked

# Only values of up to this size are stacked, since all the iterations are then in memory at once.
MAX_STACKED = 256
# Only an array of up to this size is indexed by a view.
MAX_INDEXED = 2**24

JOINS = frozenset({"concatenate", "stack"})
MOVES = JOINS | {"broadcast_in_dim", "reshape", "slice", "split", "squeeze", "unstack"}


@dataclass(eq=False)
class Source:
    """An array that views index: an input, a constant, or a result of a whole group."""

    array: Any = None


@dataclass(frozen=True, eq=False)
class View:
    """Entries of a source: those at the flat indices `chosen`, or else all of one member's."""

    source: Source
    aval: Any
    member: int = 0
    chosen: np.ndarray | None = None

    @cached_property
    def places(self) -> np.ndarray:
        if self.chosen is not None:
            return self.chosen
        size = math.prod(self.aval.shape)
        return self.member * size + np.arange(size, dtype=np.int32).reshape(self.aval.shape)

    @cached_property
    def stacking_key(self) -> Hashable:
        """Equal for views that can be stacked: small ones of one source and one shape."""
        return (self.source, self.aval.shape) if has_at_most(MAX_STACKED, self.aval) else self

    @cached_property
    def identity(self) -> Hashable:
        """Among views of one `stacking_key`, equal for those with the same entries."""
        return self if self.stacking_key is self else self.places.tobytes()

    @property
    def is_large_array(self) -> bool:
        """Whether it is all of a source that cannot be stacked."""
        return self.chosen is None and self.stacking_key is self

    def at(self, places: Any) -> "View":
        """Other entries of the same source."""
        places = np.asarray(places, np.int32)
        return View(self.source, jax.ShapeDtypeStruct(places.shape, self.aval.dtype), 0, places)

    def read(self) -> Any:
        """Its entries, once the source has been computed."""
        array = self.source.array
        if self.is_large_array:
            return array
        flat, places = array.reshape(-1), self.places
        first = int(places.flat[0])
        if np.array_equal(places.ravel(), first + np.arange(places.size)):
            return flat[first : first + places.size].reshape(places.shape)
        return flat[places] if isinstance(flat, np.ndarray) else picked(flat, places)


def has_at_most(limit: int, aval: Any) -> bool:
    """Whether a type is that of a numeric array with a static size from 1 to `limit`."""
    is_plain = isinstance(aval.dtype, np.dtype) and aval.dtype != jax.dtypes.float0
    return is_plain and all(type(n) is int for n in aval.shape) and 0 < aval.size <= limit


def stacked(views: Sequence[View]) -> View:
    """Stack views of one `stacking_key` along a new first axis."""
    return views[0].at(np.stack([view.places for view in views]))
