"""The fields of `Result`, apart from it so that the modules that print it can import them."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, Self

import jax
import numpy as np
from jax import Array

from jaxtr._inputs.leaves import is_array
from jaxtr._records.iteration import Multipliers
from jaxtr._records.walk import Walk


@dataclass(frozen=True, eq=False, repr=False)
class Fields:
    """The data of a `Result`, which documents the public fields, and the indexing of a batch."""

    x: Any
    fun: Array
    grad: Any
    aux: Any
    optimality: Array
    violation: Array
    multipliers: Multipliers
    status: Array
    nit: Array
    naccept: Array
    nfev: Array
    njev: Array
    nhev: Array
    history: Any
    gtol: Array | None
    max_steps: Array | None = field(default=None, kw_only=True)
    noise: Array | None = field(default=None, kw_only=True)
    stderr: Any = field(default=None, kw_only=True)
    covariance: Array | None = field(default=None, kw_only=True)
    walk: Walk | None = field(default=None, kw_only=True)
    _evidence: Array | None = field(default=None, kw_only=True)
    """Why the run stopped, and its certificate, in the order of `messages._Evidence`."""
    _barrier: Array | None = field(default=None, kw_only=True)
    """The final barrier parameter, for a warm start."""
    _algebra: Array | None = field(default=None, kw_only=True)
    """The `Algebra` of the method that ended the run."""
    _backend: Array | None = field(default=None, kw_only=True)
    """The `Backend` that ran it."""
    _sampled: Array | None = field(default=None, kw_only=True)
    """With `data`, the number of rows in the final sample."""
    _roles: Array | None = field(default=None, kw_only=True)
    """The `Role` of each entry of the flat vector."""
    _root: Array | None = field(default=None, kw_only=True)
    """A square root of `covariance`."""
    _dof: Array | None = field(default=None, kw_only=True)
    """The residuals' degrees of freedom."""
    _f_scale: Array | None = field(default=None, kw_only=True)
    _names: tuple | None = field(default=None, kw_only=True, metadata={"static": True})
    """A name for each entry of the flat vector, in place of its path in `x`."""
    _loss: str | None = field(default=None, kw_only=True, metadata={"static": True})
    _seeks_root: bool | None = field(default=None, kw_only=True, metadata={"static": True})
    _absolute: bool | None = field(default=None, kw_only=True, metadata={"static": True})
    """Whether the errors were asked for as `errors="absolute"`."""

    def __bool__(self) -> bool:
        # Python would otherwise ask for the length, which a single result lacks.
        return True

    def __len__(self) -> int:
        if np.ndim(self.status) == 0:
            raise TypeError("This is a single result. Only a batch has a length and members.")
        return len(self.status)

    def __getitem__(self, index: Any) -> Self:
        size = len(self)
        # JAX would clamp the index, and return the wrong member in silence.
        if isinstance(index, int | np.integer) and not -size <= index < size:
            raise IndexError(f"There is no member {index} in a batch of {size}.")
        index = np.asarray(index) if isinstance(index, list) else index
        return jax.tree.map(lambda leaf: leaf[index] if is_array(leaf) else leaf, self)

    def __iter__(self) -> Iterator[Self]:
        return (self[index] for index in range(len(self)))
