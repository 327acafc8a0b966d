"""A bound, a scale or a mask, for all of `x0` or for parts of it, as one value for each array."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtr._inputs import tables
from jaxtr._inputs.leaves import is_array, is_traced, is_variable


def for_each_leaf(prefix: Any, x0: Any, missing: float, name: str) -> list:
    """A value from `prefix` for each array of `x0`, which broadcasts to that array.

    It is `missing` where the prefix has `None` or leaves a key out, and `None` for an array that is
    not a variable. `name` is the argument's, for an error.
    """
    try:
        return _spread(prefix, x0, missing)
    except (ValueError, TypeError) as error:
        raise ValueError(
            f"{name} does not fit x0: {error}. Give a scalar, or a pytree with the structure "
            "of x0 or of a prefix of it."
        ) from None


def for_each_side(bounds: Any, x0: Any) -> tuple[list, list]:
    """`for_each_leaf` of the lower and of the upper bound."""
    return (
        for_each_leaf(bounds[0], x0, -np.inf, "bounds: the lower bound"),
        for_each_leaf(bounds[1], x0, np.inf, "bounds: the upper bound"),
    )


def fixed_entries(fixed: Any, x0: Any) -> list:
    """`for_each_leaf` of `fixed`, which is keys of `x0` or a prefix of booleans."""
    keys = [fixed] if isinstance(fixed, str | int) else fixed
    if isinstance(keys, list | tuple | set | frozenset | range) and all(map(_is_key, keys)):
        fixed = _at_keys(list(keys), x0)
    masks = for_each_leaf(fixed, x0, False, "fixed")
    if any(mask is not None and mask.dtype != bool for mask in masks):
        raise TypeError(
            "fixed takes a list of keys of x0, or booleans in the form of x0. The value at which "
            "a variable is held is the one in x0."
        )
    return masks


def _is_key(item: Any) -> bool:
    return isinstance(item, str | int | np.integer) and not isinstance(item, bool)


def _at_keys(keys: list, x0: Any) -> Any:
    """The prefix of `x0` that is true at `keys`. If `x0` is an array, they index its first axis."""
    count = x0.shape[0] if is_array(x0) and x0.ndim else len(x0) if type(x0) in (list, tuple) else 0
    keys = [key + count if not isinstance(key, str) and -count <= key < 0 else key for key in keys]
    if not is_array(x0):
        return dict.fromkeys(keys, True)
    if unknown := [key for key in keys if key not in range(count)]:
        raise ValueError(f"fixed: x0 has shape {x0.shape}, so it has no entry {unknown[0]!r}.")
    return np.isin(np.arange(count), keys).reshape(-1, *[1] * (x0.ndim - 1)) if count else False


def _spread(prefix: Any, tree: Any, missing: float) -> list:
    leaves = [leaf for leaf in jax.tree.leaves(tree) if is_array(leaf)]
    if not any(map(is_variable, leaves)):
        return [None] * len(leaves)
    prefix = tables.as_prefix(prefix, by_name=not is_array(tree))
    if isinstance(tree, tables.Labelled):
        if isinstance(prefix, Mapping):
            prefix = _by_name(prefix, list(tree.names))
        return _spread(prefix, tree.values, missing)
    if prefix is None or is_array(prefix) or np.isscalar(prefix) or is_array(tree):
        return _broadcast(prefix, leaves, missing)
    children, expected = jax.tree.flatten_with_path(tree, is_leaf=lambda child: child is not tree)
    structure: Any
    given, structure = jax.tree.flatten(prefix, is_leaf=lambda child: child is not prefix)
    if structure != expected and isinstance(prefix, Mapping):
        given = _by_name(prefix, [_name(path[0]) for path, _ in children])
    elif structure != expected and not (
        isinstance(prefix, list | tuple)
        and isinstance(tree, list | tuple)
        and len(given) == len(children)
    ):
        raise ValueError(f"found {structure} where x0 has {expected}")
    pairs = zip(given, children, strict=True)
    return [value for each, (_, child) in pairs for value in _spread(each, child, missing)]


def _name(entry: Any) -> Any:
    return getattr(entry, "key", getattr(entry, "name", getattr(entry, "idx", entry)))


def _by_name(prefix: Mapping, names: list) -> list:
    """What the prefix gives for each name: `None` for one that it leaves out."""
    if unknown := [name for name in prefix if name not in names]:
        raise ValueError(f"x0 has no key {unknown[0]!r} there, only {', '.join(map(repr, names))}")
    return [prefix.get(name) for name in names]


def _broadcast(prefix: Any, leaves: list, missing: float) -> list:
    if isinstance(prefix, list | tuple):
        prefix = [missing if item is None else item for item in prefix]
    value: Any = missing if prefix is None else prefix
    if not is_array(value):
        value = jnp.asarray(value) if is_traced(value) else np.asarray(value)
    if not is_array(value):
        raise TypeError(f"found {prefix!r} where x0 has an array")
    one_each = value.shape == (len(leaves),) and all(leaf.ndim == 0 for leaf in leaves)
    pairs = list(zip(value if one_each else [value] * len(leaves), leaves, strict=True))
    for each, leaf in pairs:
        if is_variable(leaf) and np.broadcast_shapes(each.shape, leaf.shape) != leaf.shape:
            raise ValueError(f"found shape {each.shape} where x0 has {leaf.shape}")
    return [each if is_variable(leaf) else None for each, leaf in pairs]
