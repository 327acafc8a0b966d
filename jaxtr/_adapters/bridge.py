"""Calling host functions from a compiled solve.

The program knows only the functions' sizes, and finds them by a ticket that it takes as an
argument. So one compilation serves every problem of the same shape.
"""

import itertools
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


class Differentiable(Protocol):
    """What the bridge asks of a `HostFunction`."""

    def value(self, x: np.ndarray) -> np.ndarray: ...

    def derivative(self, x: np.ndarray, *directions: np.ndarray) -> np.ndarray: ...


_channels: dict[int, "Channel"] = {}
_tickets = itertools.count()


class Channel:
    """A `with` block in which a compiled solve can call `functions`, by this channel's `ticket`.

    The first exception that they raise is raised again when the block ends. A generator-based
    context manager would turn their `StopIteration` into a `RuntimeError`, so this is a class.
    """

    def __init__(self, functions: dict[str, Differentiable]) -> None:
        self.functions = functions
        self.ticket = np.int32(next(_tickets))
        self.error: BaseException | None = None

    def __enter__(self) -> Self:
        _channels[int(self.ticket)] = self
        return self

    def __exit__(self, kind: type | None, *_: Any) -> None:
        del _channels[int(self.ticket)]
        if kind is None and self.error is not None:
            raise self.error


@dataclass(frozen=True)
class BridgedFunction:
    """A host function as a JAX function of `(x, ticket)`, with `order` derivatives."""

    name: str
    shape: tuple[int, ...]
    order: int
    dtype: np.dtype = np.dtype(float)
    """The precision of the function's values, which tells the solver how far to trust them."""

    def __call__(self, x: Array, ticket: Array) -> Array:
        return self._fetch(0, ticket, x).astype(self.dtype)

    def _fetch(self, order: int, ticket: Array, *vectors: Array) -> Array:
        """The derivative of this `order` at `x`, the first vector, with a JVP rule for the next.

        Order 0 is the value and 1 the Jacobian. Higher orders differentiate the Jacobian along the
        vectors that follow `x`.
        """
        if order == self.order:
            return self._send(order, ticket, *vectors)

        def rule(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
            (ticket, x, *directions), (_, dx, *changes) = primals, tangents
            if order == 0:
                return fetch(ticket, x), self._fetch(1, ticket, x) @ dx
            change = self._fetch(order + 1, ticket, x, *directions, dx)
            return fetch(*primals), sum((fetch(ticket, x, each) for each in changes), change)

        fetch = jax.custom_jvp(partial(self._send, order))
        fetch.defjvp(rule)
        return fetch(ticket, *vectors)

    def _send(self, order: int, ticket: Array, *vectors: Array) -> Array:
        # `pure_callback` would take ten times as long as a small function does. This interface is
        # experimental, so the rest of the package should not depend on its import.
        from jax.experimental.buffer_callback import buffer_callback

        shape = self.shape + (vectors[0].shape if order else ())
        answers = jax.ShapeDtypeStruct(shape, jnp.float64)
        call = buffer_callback(
            partial(_answer, self.name, order), answers, vmap_method="expand_dims"
        )
        return call(ticket, jnp.stack(vectors))


def _answer(name: str, order: int, _: Any, out: Any, ticket: Any, vectors: Any) -> None:
    """Evaluate into `out`. After an exception every answer is NaN, which soon ends the solve."""
    channel = _channels[np.asarray(ticket).item()]
    function = channel.functions[name]
    evaluate = function.derivative if order else function.value
    # The buffers are XLA's, and the function may keep what it is given.
    requests, answers = np.asarray(vectors).copy(), np.asarray(out)
    answers[...] = np.nan
    if channel.error is None and np.isfinite(requests).all():
        try:
            with jax.enable_x64(True):
                for index in np.ndindex(requests.shape[:-2]):
                    answers[index] = evaluate(*requests[index]).reshape(answers[index].shape)
        except BaseException as error:
            channel.error = error
