"""Random numbers: the Threefry hash of Salmon et al. (2011), and JAX's generator built on it."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
from jax.extend.random import threefry_prng_impl as generator

from jaxtr._backends.kernel.ir.nodes import Node
from jaxtr._backends.kernel.translation import elementwise, movement
from jaxtr._backends.kernel.translation.complexes import Complex
from jaxtr._backends.kernel.translation.tensors import Tensor, offset_of
from jaxtr._backends.kernel.translation.values import (
    Application,
    Rule,
    TensorPair,
    Unsupported,
    Value,
)

_ROTATIONS = (13, 15, 26, 6), (17, 29, 16, 24)
_PARITY = 0x1BD11BDA


def _threefry(first_key: Node, second_key: Node, a: Node, b: Node) -> Complex:
    """Threefry-2x32. The two words come back as a `Complex`, so that `mapped` makes two tensors."""
    keys = first_key, second_key, first_key ^ second_key ^ _PARITY
    a, b = a + keys[0], b + keys[1]
    for group in range(1, 6):
        for rotation in _ROTATIONS[(group - 1) % 2]:
            a += b
            b = a ^ ((b << rotation) | (b >> (32 - rotation)))
        a, b = a + keys[group % 3], b + (keys[(group + 1) % 3] + group)
    return Complex(a, b)


def _counters(call: Application) -> list[Tensor]:
    """The high and the low word of each entry's offset in row-major order."""
    zeros = Tensor.full(call.shape, call.graph.const(0, "u32"))
    return [
        zeros,
        zeros.built(call.shape, lambda p, _: offset_of(call.graph, call.shape, p).to("u32")),
    ]


def _wrap(call: Application, words: Tensor) -> TensorPair:
    halves = movement.pieces_of(words, len(call.shape), [1, 1])
    return TensorPair(*(movement.reshaped(each, call.shape) for each in halves))


def _on_words(function: Callable, call: Application, *operands: Value) -> list[Value]:
    """Apply one of the generator's functions, which take one key's words, to every key."""
    if call.params.get("num_streams", 1) != 1 or call.params.get("order") is not None:
        raise Unsupported("random bits in several streams, or in another order")

    def whole(*arrays: Any) -> Any:
        mapped: Callable = partial(function, call.params)
        shape = jax.numpy.broadcast_shapes(*(each.shape for each in arrays))
        for _ in shape:
            mapped = jax.vmap(mapped)
        return mapped(*(jax.numpy.broadcast_to(each, shape) for each in arrays))

    return call.expand(whole, *operands)


_words = jax.random.key_data
_key = partial(jax.random.wrap_key_data, impl="threefry2x32")
_USES: dict[str, Callable] = {
    "random_bits": lambda params, key: generator.random_bits(
        _words(key), params["bit_width"], params["shape"]
    ),
    "random_fold_in": lambda _, key, data: _key(generator.fold_in(_words(key), data)),
    "random_seed": lambda _, seed: _key(generator.seed(seed)),
    "random_split": lambda params, key: _key(generator.split(_words(key), params["shape"])),
}
RULES: dict[str, Rule] = {name: partial(_on_words, use) for name, use in _USES.items()} | {
    "iota_2x32_shape": _counters,
    "random_unwrap": lambda call, keys: movement.stacked(keys, len(keys.shape)),
    "random_wrap": _wrap,
    "threefry2x32": partial(elementwise.mapped, _threefry),
}
