"""The caller's model, and how the form of `p0` decides the way that it takes its parameters."""

import functools
import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np

from jaxtr._calls.outputs import as_arrays, explaining_failures
from jaxtr._fitting.conversion import Shape, array_module
from jaxtr._fitting.data import Data
from jaxtr._fitting.joint import Joint
from jaxtr._inputs import tables
from jaxtr._inputs.arrays import unmasked
from jaxtr._inputs.leaves import Split, is_array, is_traced, is_variable, split
from jaxtr._inputs.starts import as_start, is_module

Style = Literal["sequence", "keywords", "pytree"]
_STYLES: dict[type, Style] = {list: "sequence", tuple: "sequence", dict: "keywords"}


@dataclass(frozen=True)
class CurveModel:
    """The caller's model, as a function of the points and of one pytree of parameters."""

    function: Callable
    style: Style
    joint: Joint | None = None

    def __call__(self, x: Any, p: Any) -> Any:
        """The model's output as one array, like `Data.y` for one curve."""
        curves = self.curves(x, p)
        return curves if self.joint is None else self.joint.joined("The model's output", curves)

    def curves(self, x: Any, p: Any) -> Any:
        """The model's output, which for a joint fit is a pytree."""
        if self.style == "pytree":
            output = self.function(x, p)
        else:
            output = self.function(x, *p) if self.style == "sequence" else self.function(x, **p)
        if self.joint is not None:
            return as_arrays(output)
        if isinstance(output, Mapping):
            raise TypeError("The model returns a dict, so ydata must be one, with the same keys.")
        return jnp.asarray(output) if isinstance(output, list | tuple) else output

    @property
    def residuals(self) -> Callable[[Any, Data], Any]:
        """`residuals(p, data)`, for `least_squares`.

        It wraps the caller's function, so that a cached program lives only as long as that does.
        """
        return functools.wraps(self.function, (), ())(lambda p, d: d.residuals(self(d.x, p)))

    def names(self, p: Any) -> tuple[str, ...] | None:
        """The parameters' names in the signature if `p` is a real vector, or else `None`."""
        if self.style != "sequence" or not is_array(p) or p.ndim != 1 or p.dtype.kind == "c":
            return None
        named, rest = positional_names(self.function)
        return (*named, *(f"{rest}[{i}]" for i in range(len(p) - len(named))))[: len(p)]

    def shape(self, x: Any, p: Any) -> Shape:
        """The shape of the model's output, found without running it."""

        def curve(parts: Split) -> Any:
            x, p = parts.merge()
            return jnp.asarray(self(jax.tree.map(tables.as_data, x), p))

        with explaining_failures("model", xdata=x):
            return jax.eval_shape(curve, split((x, p))).shape

    def trace(self, p: Any, x: Any) -> Any:
        """The model's jaxpr as a function of `p`. Its constants are all that it reads of `x`."""
        points = jax.tree.map(tables.as_data, x)
        return jax.make_jaxpr(lambda parts: self(points, parts.merge()))(split(p))


def positional_names(function: Callable) -> tuple[list[str], str]:
    """The names of the parameters after the first, and the name for any further ones."""
    try:
        found = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        return [], "p"
    named = [each.name for each in found if each.kind <= each.POSITIONAL_OR_KEYWORD]
    return named[1:], next((each.name for each in found if each.kind == each.VAR_POSITIONAL), "p")


def read_start(function: Callable, p0: Any) -> tuple[CurveModel, Any]:
    """The model, and a start in which every number is a variable."""
    p0 = tables.as_arrays(p0, labelled=False)
    p0 = dict(p0) if isinstance(p0, Mapping) else p0
    if is_array(p0) or np.isscalar(p0):
        vector = _floating(p0)
        return CurveModel(function, "sequence"), vector if vector.ndim else vector[None]
    style = _STYLES.get(type(p0), "pytree")
    start = jax.tree.map(
        lambda node: node if is_module(node) else _floating(node),
        tuple(map(_as_array, p0)) if style == "sequence" else p0,
        is_leaf=lambda node: is_module(node) or _is_list_of_numbers(node),
    )
    return CurveModel(function, style), packed(start, 0) if style == "sequence" else as_start(start)


def _is_list_of_numbers(node: Any) -> bool:
    return type(node) is list and bool(node) and all(map(np.isscalar, jax.tree.leaves(node)))


def _as_array(node: Any) -> Any:
    return np.asarray(node) if type(node) is tuple and _is_list_of_numbers(list(node)) else node


def _floating(leaf: Any) -> Any:
    if type(leaf) in (int, float, complex, list) or tables.is_table(leaf):
        leaf = np.asarray(leaf)
    if not is_array(leaf := unmasked(leaf)) or leaf.dtype.kind not in "iufc":
        return leaf
    dtype = jax.dtypes.canonicalize_dtype(leaf.dtype if is_variable(leaf) else float)
    return leaf.astype(dtype) if is_traced(leaf) else np.asarray(leaf, dtype)


def packed(entries: Any, batch_axes: int) -> Any:
    """A tuple of real scalars as one vector, as SciPy returns it. Anything else is unchanged."""
    if type(entries) is not tuple or not entries:
        return entries
    if not all(is_variable(e) and e.ndim == batch_axes and e.dtype.kind != "c" for e in entries):
        return entries
    with jax.numpy_dtype_promotion("standard"):
        return array_module(entries).stack(entries, axis=-1)
