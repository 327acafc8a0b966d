"""Names for a result's arrays, and its pytrees as JSON, so that it loads without the objective."""

import collections
import functools
import inspect
from dataclasses import fields
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import DictKey, GetAttrKey

from jaxtr._api.result import Result
from jaxtr._api.solve import in_pytrees
from jaxtr._inputs.leaves import PLAIN, Split
from jaxtr._inputs.tables import Labelled
from jaxtr._multistart.devices import HostKey
from jaxtr._records.iteration import Multipliers
from jaxtr._records.walk import Walk
from jaxtr._watching.history import History

_OURS: dict[str, type] = {"multipliers": Multipliers, "history": History, "walk": Walk}


def named(result: Any) -> dict[str, Any]:
    """The arrays of a job's result, by names such as "x.0", "fun" and "history.radius"."""
    pairs = jax.tree.leaves_with_path(result)
    return {jax.tree_util.keystr(path, simple=True, separator="."): leaf for path, leaf in pairs}


def unknown(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """A stand-in for an array that was not stored: NaN, or zeros if it holds no floats."""
    return np.full(shape, np.nan if jnp.issubdtype(dtype, jnp.inexact) else 0, dtype)


def describe(result: Result, trees: dict[str, Split]) -> dict[str, Any]:
    """JSON for each field of a result on the host: the caller's pytree, with names for arrays."""
    names = {id(array): name for name, array in named(result).items()}
    with_pytrees = in_pytrees(result, trees)
    return {
        field.name: _describe(getattr(with_pytrees, field.name), names) for field in fields(result)
    }


def _describe(node: Any, names: dict[int, str]) -> Any:
    if id(node) in names:
        return {"array": names[id(node)]}
    if isinstance(node, HostKey):
        return {"key": names[id(node.data)], "implementation": str(node.implementation)}
    if isinstance(node, Labelled):
        return {"labelled": _describe(node.values, names), "names": node.names}
    structure: Any
    pairs, structure = jax.tree.flatten_with_path(node, is_leaf=lambda child: child is not node)
    if node is None or structure.node_data() is None:
        return node if type(node) in PLAIN else None
    keys = [path[0] for path, _ in pairs]
    children = [_describe(child, names) for _, child in pairs]
    if isinstance(node, dict) or (keys and all(isinstance(key, DictKey) for key in keys)):
        return {"dict": [[_label(key), child] for key, child in zip(keys, children, strict=True)]}
    if keys and all(isinstance(key, GetAttrKey) for key in keys):
        labels = map(_label, keys)
        return {"record": dict(zip(labels, children, strict=True)), "type": type(node).__name__}
    return {"tuple" if isinstance(node, tuple) else "list": children}


def _label(entry: Any) -> Any:
    label = getattr(entry, "key", getattr(entry, "name", entry))
    return label if type(label) in PLAIN else str(label)


def rebuild(described: dict[str, Any], arrays: dict[str, Any]) -> dict[str, Any]:
    """The inverse of `describe`. A class of the caller's becomes a named tuple."""
    found = {name: _rebuild(description, arrays) for name, description in described.items()}
    for name, kind in _OURS.items():
        if found.get(name) is not None:
            known = inspect.signature(kind).parameters
            found[name] = kind(**{k: v for k, v in found[name]._asdict().items() if k in known})
    return {field.name: found.get(field.name) for field in fields(Result)}


def _rebuild(description: Any, arrays: dict[str, Any]) -> Any:
    match description:
        case {"array": name}:
            return arrays[name]
        case {"key": name, "implementation": implementation}:
            return HostKey(arrays[name], implementation)
        case {"labelled": values, "names": names}:
            return Labelled(_rebuild(values, arrays), tuple(names))
        case {"dict": pairs}:
            return {key: _rebuild(child, arrays) for key, child in pairs}
        case {"list": children}:
            return [_rebuild(child, arrays) for child in children]
        case {"tuple": children}:
            return tuple(_rebuild(child, arrays) for child in children)
        case {"record": children, "type": name}:
            values = (_rebuild(child, arrays) for child in children.values())
            return _record(name, tuple(children))(*values)
    return description


@functools.cache
def _record(name: str, labels: tuple[str, ...]) -> type:
    """One class for each shape of record, so that `x` and `grad` have one structure."""
    return collections.namedtuple(name if name.isidentifier() else "Record", labels, rename=True)
