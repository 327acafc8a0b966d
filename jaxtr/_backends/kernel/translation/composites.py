"""Primitives that are written in JAX, in terms of simpler ones."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtr._backends.kernel.translation.values import Application, Rule, Unsupported, Value

# A Fourier transform is a product with a matrix, which the kernel holds as a table.
MAX_FOURIER = 256


def _cumulative(combine: Callable, x: Array, *, axis: int, reverse: bool) -> Array:
    if x.shape[axis] <= 1:
        return x
    rows = jnp.moveaxis(x, axis, 0)[:: -1 if reverse else 1]
    _, totals = lax.scan(lambda total, row: (combine(total, row),) * 2, rows[0], rows[1:])
    return jnp.moveaxis(jnp.concatenate([rows[:1], totals])[:: -1 if reverse else 1], 0, axis)


def _sort(*arrays: Array, dimension: int, num_keys: int, **_: Any) -> list[Array]:
    """Sort by counting: an entry's rank is the number of entries before it. NaN comes last."""
    if any(jnp.iscomplexobj(each) for each in arrays[:num_keys]):
        raise Unsupported("sort of complex numbers")
    lines = [jnp.moveaxis(each, dimension, -1) for each in arrays]
    index = jnp.arange(lines[0].shape[-1], dtype=jnp.int32)
    before = index < index[:, None]
    for key in reversed(lines[:num_keys]):
        other, own = key[..., None, :], key[..., None]
        less, more = ((a < b) | ((a == a) & (b != b)) for a, b in ((other, own), (own, other)))
        before = less | (~more & before)
    ranks = jnp.sum(before, axis=-1, dtype=jnp.int32)
    placed = (jnp.put_along_axis(each, ranks, each, -1, inplace=False) for each in lines)
    return [jnp.moveaxis(each, -1, dimension) for each in placed]


def _top_k(x: Array, *, k: int, axis: int = -1, **_: Any) -> list[Array]:
    axis %= x.ndim
    places = lax.broadcasted_iota(jnp.int32, x.shape, axis)
    values, negated = lax.sort([x, -places], axis, num_keys=2)
    return [lax.slice_in_dim(jnp.flip(each, axis), 0, k, axis=axis) for each in (values, -negated)]


def _convolution(x: Array, weights: Array, **params: Any) -> Array:
    """A convolution, as a product of the weights with every window of the input."""
    if params["feature_group_count"] * params["batch_group_count"] != 1:
        raise Unsupported("conv_general_dilated in groups")
    layout, weight_layout, output_layout = params["dimension_numbers"]
    x, weights = x.transpose(layout), weights.transpose(weight_layout)
    gaps = [
        (*ends, step - 1)
        for ends, step in zip(params["padding"], params["lhs_dilation"], strict=True)
    ]
    x = lax.pad(x, jnp.zeros((), x.dtype), [(0, 0, 0)] * 2 + gaps)
    steps = zip(weights.shape[2:], params["window_strides"], params["rhs_dilation"], strict=True)
    for width, stride, dilation in steps:
        starts = jnp.arange(0, x.shape[2] - dilation * (width - 1), stride)
        places = starts[:, None] + dilation * jnp.arange(width)
        x = jnp.moveaxis(x, 2, -1).at[..., places].get(mode="clip", wrap_negative_indices=False)
    summed = (1, *range(3, x.ndim, 2)), tuple(range(1, weights.ndim))
    product = lax.dot_general(
        x, weights, (summed, ((), ())), preferred_element_type=params["preferred_element_type"]
    )
    return jnp.moveaxis(product, -1, 1).transpose(np.argsort(output_layout))


def _fourier(x: Array, *, fft_type: Any, fft_lengths: tuple[int, ...]) -> Array:
    """A Fourier transform, as a product with its matrix along each axis."""
    if max(fft_lengths) > MAX_FOURIER:
        raise Unsupported(f"fft of more than {MAX_FOURIER} points")
    name, dtype = fft_type.name.lower(), jnp.result_type(x, 1j)
    *others, length = fft_lengths
    for axis, n in enumerate(others, x.ndim - len(fft_lengths)):
        matrix = getattr(np.fft, name.replace("r", ""))(np.eye(n)).astype(dtype)
        x = jnp.moveaxis(jnp.moveaxis(x, axis, -1) @ matrix, -1, axis)
    units, transform = np.eye(x.shape[-1]), partial(getattr(np.fft, name), n=length)
    if name != "irfft":
        return x @ transform(units).astype(dtype)
    real = np.finfo(x.dtype).dtype
    return x.real @ transform(units).astype(real) + x.imag @ transform(1j * units).astype(real)


def _rule(function: Callable, call: Application, *operands: Value) -> list[Value]:
    return call.expand(partial(function, **call.params), *operands)


def _high_level(call: Application, *operands: Value) -> list[Value]:
    """Translate one of JAX's high-level primitives, by the `expand` method that defines it."""
    operation = call.params["_prim"]
    return call.expand(
        lambda *leaves: operation.expand(*jax.tree.unflatten(operation.in_tree, leaves)), *operands
    )


_COMBINE: dict[str, Callable] = {
    "sum": jnp.add,
    "prod": jnp.multiply,
    "max": jnp.maximum,
    "min": jnp.minimum,
    "logsumexp": jnp.logaddexp,
}
_FUNCTIONS: dict[str, Callable] = {
    "conv_general_dilated": _convolution,
    "fft": _fourier,
    "sort": _sort,
    "top_k": _top_k,
}
_FUNCTIONS |= {f"cum{name}": partial(_cumulative, combine) for name, combine in _COMBINE.items()}
RULES: dict[str, Rule] = {name: partial(_rule, each) for name, each in _FUNCTIONS.items()}
RULES["call_hi_primitive"] = _high_level
