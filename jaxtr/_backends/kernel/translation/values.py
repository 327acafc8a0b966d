"""What a variable of the jaxpr becomes, and what a rule is."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxtr._backends.kernel.ir.graph import Graph
from jaxtr._backends.kernel.ir.nodes import BOOL, DTYPES
from jaxtr._backends.kernel.translation.tensors import Shape, Tensor
from jaxtr._inputs.leaves import is_random_key
from jaxtr._xla.settings import solver_settings

_NAMES = {dtype: name for name, dtype in DTYPES.items()} | {jax.dtypes.float0: BOOL}
_HALVES = {np.dtype(np.complex64): "f32", np.dtype(np.complex128): "f64"}


class Unsupported(Exception):
    """The kernel cannot take a program. The message names the part that it cannot take."""

    place: str | None = None
    """The line of the user's code that this part was traced from."""


class TensorPair(NamedTuple):
    """Complex numbers as their real and imaginary parts, or random keys as their two words."""

    first: Tensor
    second: Tensor

    @property
    def shape(self) -> Shape:
        return self.first.shape


Value = Tensor | TensorPair


class Application(NamedTuple):
    """What a rule knows of its equation, beside the operands."""

    graph: Graph
    params: dict
    inputs: Sequence[Any]
    outputs: Sequence[Any]
    """The abstract values, with shapes and dtypes, of the equation's inputs and outputs."""
    evaluate: Callable[..., list[Any]]
    """`evaluate(jaxpr, *values)` translates an inner jaxpr."""

    @property
    def shape(self) -> Shape:
        """The shape of the first output."""
        return self.outputs[0].shape

    @property
    def dtype(self) -> str:
        """The IR's dtype for the first output, or for each of its parts."""
        return dtypes_of(self.outputs[0].dtype)[0]

    def expand(self, function: Callable, *operands: Value) -> list[Value]:
        """Translate a JAX function of the operands in the place of the equation."""
        with solver_settings(), jax.enable_x64(self.is_wide):
            return self.evaluate(jax.make_jaxpr(function)(*self.inputs), *operands)

    @property
    def is_wide(self) -> bool:
        """Whether `expand` must trace with 64-bit dtypes: they are on, or the equation has one."""
        dtypes = (dtypes_of(each.dtype)[0] for each in (*self.inputs, *self.outputs))
        return jax.config.jax_enable_x64 or any(each.endswith("64") for each in dtypes)


Rule = Callable[..., Any]
"""`rule(call, *operands)` gives a value, or a list of them."""


def dtypes_of(dtype: Any) -> tuple[str, ...]:
    """The dtype of each tensor that a value of one of JAX's dtypes is held in."""
    if (name := _NAMES.get(dtype)) is not None:
        return (name,)
    if dtype in _HALVES:
        return (_HALVES[dtype],) * 2
    if str(dtype) == "key<fry>":
        return "u32", "u32"
    raise Unsupported(f"the dtype {dtype}")


def parts(value: Value) -> Sequence[Tensor]:
    """The one or two tensors of a value."""
    return value if isinstance(value, TensorPair) else (value,)


def joined(tensors: Sequence[Tensor]) -> Value:
    """The inverse of `parts`."""
    return tensors[0] if len(tensors) == 1 else TensorPair(*tensors)


def constant(graph: Graph, value: Any, dtype: Any) -> Value:
    """A literal or a constant of the jaxpr."""
    names = dtypes_of(dtype)
    if dtype == jax.dtypes.float0:
        return Tensor.full(np.shape(value), ~graph.true)
    if is_random_key(dtype):
        with jax.core.eval_context():
            pieces = list(np.moveaxis(np.asarray(jax.random.key_data(value)), -1, 0))
    else:
        array = np.asarray(value, dtype)
        pieces = [array] if len(names) == 1 else [array.real, array.imag]
    return joined([Tensor.of_values(graph, np.asarray(piece), names[0]) for piece in pieces])


def part_by_part(rule: Rule) -> Rule:
    """Extend a rule that is linear, such as one that only moves entries, to `TensorPair`s."""

    def extended(call: Application, *operands: Value) -> Any:
        if not any(isinstance(each, TensorPair) for each in operands):
            return rule(call, *operands)
        first, second = (
            rule(call, *(each[part] if isinstance(each, TensorPair) else each for each in operands))
            for part in range(2)
        )
        return (
            list(map(TensorPair, first, second))
            if isinstance(first, list)
            else TensorPair(first, second)
        )

    return extended
