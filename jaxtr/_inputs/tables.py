"""pandas objects, which JAX does not take. pandas is never imported unless the caller has."""

import functools
import operator
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtr._inputs.arrays import FOR_DATES, check_rounding, is_dates, plain

# The entry of a table's `attrs` that names the argument that it came from.
_ARGUMENT = "jaxtr.argument"
_ARITHMETIC = ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "matmul")
_COMPARISONS = ("lt", "le", "gt", "ge", "eq", "ne")
_BINARY = (
    *(f"__{side}{name}__" for name in _ARITHMETIC for side in ("", "r")),
    *(f"__{name}__" for name in _COMPARISONS),
)


def is_table(leaf: Any) -> bool:
    """Whether a leaf is a pandas Series or DataFrame."""
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(leaf, pandas.Series | pandas.DataFrame)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Labelled:
    """An array whose last axis also has names: what a pandas object becomes where it is traced."""

    values: Any
    names: tuple[str, ...] = field(metadata={"static": True})
    __array_priority__ = 100

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, str):
            if key not in self.names:
                raise KeyError(key)
            return self.values[..., self.names.index(key)]
        if isinstance(key, list) and all(isinstance(name, str) for name in key):
            return Labelled(jnp.stack([self[name] for name in key], -1), tuple(key))
        return self.values[key]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name in ("values", "names"):
            raise AttributeError(name)
        return self[name] if name in self.names else getattr(self.values, name)

    def to_numpy(self) -> Any:
        """The values, as pandas' method of this name gives them, but they may be a JAX array."""
        return self.values

    def __jax_array__(self) -> jax.Array:
        return jnp.asarray(self.values)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.values, dtype, copy=copy)

    def __len__(self) -> int:
        return len(self.values)

    def __iter__(self) -> Iterator:
        return iter(self.values)

    def __repr__(self) -> str:
        return f"{self.values!r} for {', '.join(self.names)}"


def _array_operator(name: str) -> Callable:
    return lambda self, *others: getattr(self.__jax_array__(), name)(*others)


for _name in (*_BINARY, "__neg__", "__abs__"):
    setattr(Labelled, _name, _array_operator(_name))


def as_arrays(leaf: Any, labelled: bool = True) -> Any:
    """A table's numbers: a `Labelled` if its last axis has string labels, or else an array.

    With `labelled=False` it is always an array. A leaf that is no table is returned as it is.
    """
    if not is_table(leaf):
        return leaf
    leaf = _numeric_part(leaf)
    values, names = _for_jax(leaf), tuple(leaf.axes[-1])
    named = labelled and all(isinstance(name, str) for name in names)
    return Labelled(values, names) if named else values


def as_variables(leaf: Any, labelled: bool = True) -> Any:
    """`as_arrays`, in floating point: every number in a table is a variable."""
    if not is_table(leaf):
        return leaf
    return jax.tree.map(functools.partial(operator.mul, 1.0), as_arrays(leaf, labelled))


def as_batch(leaf: Any, axis: Any, variables: bool = False) -> Any:
    """A table's numbers, with the members along `axis`, which is `None` if they share it."""
    # Labels along the batch axis name the members, so a single member has no use for them.
    labelled = is_table(leaf) and axis not in (-1, leaf.ndim - 1)
    return (as_variables if variables else as_arrays)(leaf, labelled)


def as_prefix(node: Any, by_name: bool) -> Any:
    """A table of bounds or scales, as a dict if its names are of use, and else as an array."""
    node = as_arrays(node)
    if not isinstance(node, Labelled):
        return node
    return {name: node[name] for name in node.names} if by_name else node.values


def as_data(leaf: Any) -> Any:
    """A table as an instance of a subclass that also works as an array in JAX's operations."""
    if not is_table(leaf) or (kind := _jax_subclasses().get(type(leaf))) is None:
        return leaf
    table = kind(leaf).__finalize__(leaf)
    table.attrs.setdefault(_ARGUMENT, "args")
    return table


def named_copy(table: Any, name: str) -> Any:
    """A copy of a table that records, for messages, the name of the argument that it came from."""
    table = table.copy()
    table.attrs[_ARGUMENT] = name
    return table


def numbers_of(table: Any) -> np.ndarray:
    """The values of a Series, or of a DataFrame's numeric columns, with NaN for missing ones."""
    return _numbers(_numeric_part(table))


def _numeric_part(table: Any) -> Any:
    return table if table.ndim == 1 else table.select_dtypes(["number", "bool"], "timedelta")


def _numbers(table: Any) -> np.ndarray:
    values = _pandas_class(table).to_numpy(table)
    # Nullable and mixed dtypes come as objects.
    if values.dtype == object:
        return _pandas_class(table).to_numpy(table, float, na_value=np.nan)
    return values


def _pandas_class(table: Any) -> Any:
    pandas = sys.modules["pandas"]
    return pandas.Series if table.ndim == 1 else pandas.DataFrame


def _for_jax(table: Any) -> np.ndarray:
    """A table's numbers, checked for dates and rounding.

    The checks run only when a table is read, so an unused column cannot fail them.
    """
    if is_dates(table):
        raise TypeError(f"{_described(table)} holds dates or durations. {FOR_DATES}")
    return _admitted(table, _numbers(table))


def _admitted(table: Any, values: Any) -> Any:
    check_rounding(_described(table), values := plain(values), axis=0)
    return values


def _described(table: Any) -> str:
    name = table.attrs.get(_ARGUMENT, "a table")
    return name if table.ndim == 2 or table.name is None else f"The column {table.name!r} of {name}"


@functools.cache
def _jax_subclasses() -> dict[type, type]:
    """For Series and for DataFrame, a subclass that mixes with tracers and is a pytree.

    Their methods return these subclasses too.
    """
    pandas = sys.modules["pandas"]
    subclasses: dict[type, type] = {}

    def operation(base: type, name: str) -> Callable:
        def apply(self: Any, other: Any) -> Any:
            traced = isinstance(other, jax.core.Tracer | Labelled)
            return (_array_operator(name) if traced else getattr(base, name))(self, other)

        return apply

    def reading(method: Callable) -> Callable:
        return lambda self, *a, **k: _admitted(self, method(self, *a, **k))

    for base in (pandas.Series, pandas.DataFrame):
        members = {name: operation(base, name) for name in _BINARY} | {
            "__jax_array__": lambda self: jnp.asarray(_for_jax(self)),
            "to_numpy": reading(base.to_numpy),
            "values": property(reading(base.values.fget)),
            "_constructor": property(type),
            "_constructor_sliced": property(lambda _: subclasses[pandas.Series]),
            "_constructor_expanddim": property(lambda _: subclasses[pandas.DataFrame]),
        }
        subclasses[base] = type(base.__name__, (base,), members)
        # Most of `jax.numpy` is under `jit`, which takes pytrees. As one, a table unflattens to a
        # plain array.
        jax.tree_util.register_pytree_node(
            subclasses[base], lambda table: ([_for_jax(table)], None), lambda _, arrays: arrays[0]
        )
    return subclasses
