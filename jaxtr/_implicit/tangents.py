"""Tools for custom JVP rules: sparse tangents, trusted linear maps, and NaN after a failure."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxtr._inputs.layout import Layout
from jaxtr._linalg.vectors import finite_or_zero
from jaxtr._xla.control import varying_axes


def perturbed(tangents: Any) -> dict[int, Array]:
    """The tangents that are not known to be zero, by their place among the leaves."""
    return {
        index: leaf
        for index, leaf in enumerate(jax.tree.leaves(tangents))
        if not isinstance(leaf, SymbolicZero) and leaf.dtype != jax.dtypes.float0
    }


def pick(tree: Any, places: dict[int, Array]) -> dict[int, Array]:
    """The leaves of a pytree whose indices are the keys of `places`."""
    leaves = jax.tree.leaves(tree)
    return {index: leaves[index] for index in places}


def substitute(tree: Any, replacements: dict[int, Array]) -> Any:
    """A pytree with some of its leaves replaced."""
    leaves, structure = jax.tree.flatten(tree)
    return jax.tree.unflatten(structure, [replacements.get(*item) for item in enumerate(leaves)])


def symmetric_map(apply: Callable[[Array], Array], vector: Array) -> Array:
    """`apply(vector)`, which JAX is to take on trust as linear and as its own transpose.

    A linear solve is the one operation with a custom transpose that also batches and has
    derivatives, so `A v` is posed as the solution of `[[−A, I], [I, 0]] (a, b) = (0, v)`.
    """
    return lax.custom_linear_solve(
        lambda pair: jnp.stack([pair[1] - apply(pair[0]), pair[0]]),
        jnp.pad(vector[None], ((1, 0), (0, 0))),
        lambda _, pair: jnp.stack([pair[1], pair[0] + apply(pair[1])]),
        symmetric=True,
    )[1]


def guarded(sound: Array, jvp: Callable[[Any, Any], Any], primals: Any, tangents: Any) -> Any:
    """`jvp(primals, tangents)` where `sound`; elsewhere NaN, except that zero maps to zero.

    Multiplying by NaN would not do: a zero cotangent would come back as NaN, and spoil the
    parameters that a masked member shares with the others. For the same reason `jvp`, which may
    hold NaN itself, is cut off at both ends. `tangents` has the structure of `primals[0]`; the
    other primals matter only to higher derivatives.
    """

    def cut(leaf: Array, otherwise: Array | int) -> Array:
        # A traced function cannot take a value that differs between devices for one that did not.
        axes = tuple(varying_axes(sound) - varying_axes(leaf))
        return jnp.where(lax.pmax(sound, axes) if axes else sound, leaf, otherwise)

    layout = Layout(tangents)
    flat = layout.flatten(primals[0])
    # `ones` equals 1 but has derivatives of every order, so that higher ones become NaN too.
    ones = jnp.exp(finite_or_zero(flat - lax.stop_gradient(flat)))
    taint = jnp.sum(_nan_unless_zero(jnp.where(sound, 0, ones * layout.flatten(tangents))))

    def finish(leaf: Array) -> Array:
        spread = jnp.broadcast_to(taint.astype(leaf.dtype), leaf.size)
        return jnp.where(sound, leaf, _nan_unless_zero(spread).reshape(leaf.shape))

    primals = jax.tree.map(lambda leaf: cut(leaf, lax.stop_gradient(leaf)), primals)
    return jax.tree.map(finish, jvp(primals, jax.tree.map(lambda leaf: cut(leaf, 0), tangents)))


def _nan_unless_zero(vector: Array) -> Array:
    """A map that JAX takes for linear, which keeps zeros and turns all else into NaN."""
    return symmetric_map(lambda v: jnp.where(v == 0, v, jnp.nan), vector)
