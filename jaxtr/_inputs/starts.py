"""Which of the numbers in `x0` are variables."""

import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtr._inputs import tables
from jaxtr._inputs.arrays import unmasked
from jaxtr._inputs.leaves import is_array, is_variable


def is_module(node: Any) -> bool:
    """Whether a node is an Equinox module, in which a Python number is a setting."""
    equinox = sys.modules.get("equinox")
    return equinox is not None and isinstance(node, equinox.Module)


def _is_integer(leaf: Any) -> bool:
    whole = is_array(leaf) and leaf.ndim == 0 and jax.dtypes.issubdtype(leaf.dtype, np.integer)
    return whole or type(leaf) is int


def _is_number(leaf: Any) -> bool:
    inexact = type(leaf) in (float, complex) or (is_variable(leaf) and leaf.ndim == 0)
    return inexact or _is_integer(leaf)


def _is_numbers(node: Any) -> bool:
    """Whether a node is a list or tuple of scalars, whose integers are meant as variables."""
    if type(node) in (list, tuple):
        return all(map(_is_number, node))
    # In a named tuple, as in a dict, an integer array is a setting, and is not optimised.
    return isinstance(node, list | tuple) and all(type(item) in (int, float) for item in node)


def _as_floats(node: Any) -> Any:
    def convert(leaf: Any) -> Any:
        if not _is_integer(leaf):
            return leaf
        return float(leaf) if type(leaf) is int else leaf.astype(jnp.result_type(float))

    return jax.tree.map(convert, node)


def numbers_as_arrays(tree: Any, kinds: tuple[type, ...]) -> Any:
    """Turn Python numbers into arrays, but not in Equinox modules, where they are settings."""
    return jax.tree.map(
        lambda leaf: jnp.asarray(leaf) if type(leaf) in kinds else leaf, tree, is_leaf=is_module
    )


def as_start(x0: Any) -> Any:
    """Make floating-point arrays of the numbers in `x0` that are meant as variables."""
    x0 = jax.tree.map(lambda leaf: unmasked(tables.as_variables(leaf)), x0)
    # An integer is a variable in a list of numbers, or when nothing else is one.
    if all(type(leaf) is int for leaf in jax.tree.leaves(x0)):
        x0 = _as_floats(x0)
    x0 = jax.tree.map(
        lambda node: _as_floats(node) if _is_numbers(node) else node,
        x0,
        is_leaf=lambda node: _is_numbers(node) or is_module(node),
    )
    x0 = numbers_as_arrays(x0, (float, complex))
    if not any(is_variable(leaf) and leaf.size for leaf in jax.tree.leaves(x0)):
        raise TypeError(
            "x0 holds no floating-point entry, so there is nothing to optimise. "
            "Convert it, for instance with jnp.asarray(x0, float)."
        )
    return x0


def held_integers(x: Any) -> dict[str, Any]:
    """By their paths, the integers that could be taken for variables, but are not optimised."""
    leaves = jax.tree.leaves_with_path(x, is_leaf=is_module)
    return {jax.tree_util.keystr(path): leaf for path, leaf in leaves if _is_integer(leaf)}
