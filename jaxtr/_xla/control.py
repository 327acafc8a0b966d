"""Loops, branches and selections over pytrees.

Inside `shard_map`, JAX wants a loop's carry and a branch's outputs to vary over the same mesh
axes on every path, which constants such as counters do not. These forms cast them.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtr._xla.marks import SPEED_BARRIER

T = TypeVar("T")


def varying_axes(tree: Any) -> frozenset:
    """The manual mesh axes over which some leaf differs between devices."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return frozenset()
    types = map(jax.typeof, jax.tree.leaves(tree))
    return frozenset().union(*(kind.manual_axis_type.varying for kind in types))


def vary(tree: T, axes: frozenset) -> T:
    """Mark every leaf as varying over `axes`."""

    def cast(leaf: Array) -> Array:
        missing = tuple(sorted(axes - varying_axes(leaf)))
        return lax.pcast(leaf, missing, to="varying") if missing else leaf

    return jax.tree.map(cast, tree) if axes else tree


def while_loop(unfinished: Callable[[T], Any], body: Callable[[T], T], start: T) -> T:
    """`lax.while_loop`, for a carry with at least one leaf that depends on the data."""
    axes = varying_axes(start)
    return lax.while_loop(unfinished, lambda carry: vary(body(carry), axes), vary(start, axes))


def cond(condition: Array | bool, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    """`lax.cond`, for a condition that depends on the data."""
    axes = varying_axes(condition)
    return lax.cond(condition, lambda: vary(if_true(), axes), lambda: vary(if_false(), axes))


def select(condition: Array | bool, if_true: T, if_false: T) -> T:
    """Choose between two pytrees of the same structure."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), if_true, if_false)


def first_of(*cases: tuple[Array | bool, Array | int], otherwise: Array | int) -> Array:
    """The code of the first `(condition, code)` pair whose condition holds, or `otherwise`."""
    code = jnp.asarray(otherwise, jnp.int32)
    for holds, own in reversed(cases):
        code = jnp.where(holds, jnp.int32(own), code)
    return code


def optimisation_barrier(value: T) -> T:
    """Have XLA compute a value once, rather than repeat its cheap operations in each use.

    This is only for speed, and an accelerator's lanes ignore it.
    """
    with jax.named_scope(SPEED_BARRIER):
        return lax.optimization_barrier(value)


def in_pieces(scalar: Array) -> Array:
    """Return `scalar` through a sort, so that XLA does not compile the loops around it whole.

    As one native function, a loop of a thousand operations takes twice as long to compile.
    """
    return lax.sort(optimisation_barrier(jnp.stack([scalar, scalar])))[0]


def zeros_like(tree: T) -> T:
    """Zeros for a pytree of arrays or of their shapes."""
    return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), tree)
