"""A `vmap` that keeps the batch on the last axis, and knows which of its lanes are active.

With the members side by side in memory, neighbouring threads read neighbouring addresses.
`jax.vmap` cannot give that layout, because most of its rules move the batch to the
front; so `lanewise` walks the jaxpr itself, and leaves to `jax.vmap` what it has no rule for.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from jaxtr._backends.xla.lanewise import Lanes, Shared, call, widen


def map_lanes(function: Callable, active: Array, *inputs: Any, share: bool = False) -> Any:
    """Map `function` over the last axis of every input that is not `Shared`.

    An inactive lane keeps no loop going, and its outputs are arbitrary. With `share`, an output
    that is the same in every lane comes back as `Shared`.
    """
    one = jax.tree.map(lambda v: v.array if isinstance(v, Shared) else v[..., 0], inputs)
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*one)
    lanes = Lanes(active)
    outputs = call(closed, jax.tree.leaves(inputs), lanes)
    return jax.tree.unflatten(
        jax.tree.structure(shapes), outputs if share else widen(outputs, lanes)
    )
