"""Random programs, and their gradients, give the same through the kernel and through XLA."""

import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from tests.backends.kernel.both import assert_agree

LENGTHS = 1, 2, 3, 7, 9, 13, 13, 20, 35
# Set higher to search for longer.
PROGRAMS = int(os.environ.get("JAXTR_RANDOM_PROGRAMS", "12"))


class Program:
    """Each operation takes earlier values of any shape, and keeps its result near 1 in size."""

    def __init__(self, seed, values, smooth):
        self.random, self.values, self.smooth = np.random.default_rng(seed), list(values), smooth

    def pick(self, options):
        return options[self.random.integers(len(options))]

    def like(self, shape):
        """An earlier value, made to fit a shape."""
        matching = [each for each in self.values if each.shape == shape]
        return self.pick(matching) if matching else jnp.resize(self.pick(self.values), shape)

    def index(self):
        return jnp.floor(9.1 * self.pick(self.values).ravel()[0] + 0.37).astype(jnp.int32)

    def inner(self, *values):
        """Another program, whose results have the shapes of its inputs."""
        seed, outer = self.random.integers(2**32), list(self.values)

        def body(*carry):
            program = Program(seed, [*outer, *carry], self.smooth).grown(3)
            program.values = program.values[len(outer) :]
            return tuple(program.like(each.shape) for each in values)

        return body

    def grown(self, count):
        for _ in range(count):
            x = self.pick(self.values[-4:] if self.random.random() < 0.6 else self.values)
            made = self.pick(OPERATIONS if count > 3 else OPERATIONS[:-3])(
                self, x, self.pick(range(x.ndim))
            )
            self.values += [
                jnp.atleast_1d(each) for each in jax.tree.leaves(made) if each.size < 4000
            ]
        return self


def _contract(p, x, axis):
    other = p.like(p.pick([(x.shape[axis],), (x.shape[axis], p.pick(LENGTHS))]))
    return jnp.tanh(
        jnp.tensordot(x, other, (axis, 0))
        if p.pick([0, 1])
        else jnp.tensordot(other.T, x, (-1, axis))
    )


def _branch(p, x, _):
    y = p.like(x.shape)
    return lax.switch(p.index() % 3, [p.inner(x, y), lambda *same: same, p.inner(x, y)], x, y)


def _scan(p, x, _):
    y = p.pick(p.values)
    body = p.inner(y, x[0:1])
    return lax.scan(lambda carry, row: body(carry, row[None]), y, x, reverse=bool(p.pick([0, 1])))


def _loop(p, x, _):
    y, iterations = p.like(x.shape), 3 if p.smooth else p.index() % 4
    body = p.inner(x, y)
    return lax.fori_loop(0, iterations, lambda _, carry: body(*carry), (x, y))


OPERATIONS = [
    lambda p, x, _: p.pick([jnp.sin, jnp.tanh, jnp.negative, lambda v: jnp.exp(-v * v)])(x),
    lambda p, x, _: jnp.tanh(x * p.like(x.shape) + p.like(x.shape)),
    lambda p, x, _: jnp.where(p.like(x.shape) > 0.123, x, p.like(x.shape[-1:])),
    lambda p, x, _: x / (2 + jnp.cos(p.like((1,))[0])),
    lambda p, x, axis: jnp.expand_dims(x, axis) * p.like((p.pick(LENGTHS), *[1] * (x.ndim - axis))),
    lambda p, x, axis: x - x.mean(axis, keepdims=True) / 2,
    lambda p, x, axis: x.mean(p.pick([axis, None, (0, x.ndim - 1)[: x.ndim]])),
    lambda p, x, _: x.transpose(p.random.permutation(x.ndim)),
    lambda p, x, _: x.reshape(p.pick([(-1,), x.shape[::-1], (-1, x.shape[0])])),
    lambda p, x, axis: jnp.flip(
        lax.slice_in_dim(x, x.shape[axis] // 3, None, p.pick([1, 2]), axis)
    ),
    lambda p, x, axis: jnp.concatenate([x, p.like(x.shape)], axis),
    lambda p, x, axis: jnp.cumsum(x, axis) / x.shape[axis],
    lambda p, x, axis: lax.dynamic_index_in_dim(x, p.index(), axis),
    lambda p, x, _: x.at[p.index()].set(p.like(x.shape)[0]),
    lambda p, x, _: x.at[p.random.integers(0, len(x) + 1, 10)].add(p.like((10, *x.shape[1:])) / 4),
    _contract,
    _branch,
    _scan,
    _loop,
]


@pytest.mark.parametrize("seed", range(PROGRAMS))
def test_a_random_program(seed):
    random, smooth = np.random.default_rng(seed), seed % 2 == 1
    shapes = [random.choice(LENGTHS, rank) for rank in (1, 2, 2)]
    *inputs, shared = (random.normal(size=(11, *shape)) for shape in shapes)

    def run(*own):
        return (
            Program(seed, [*own, jnp.asarray(shared[0])], smooth)
            .grown(10 if smooth else 20)
            .values[3:]
        )

    slopes = jax.value_and_grad(lambda *own: sum(jnp.mean(v**2) for v in run(*own)), (0, 1))
    assert_agree(slopes if smooth else run, *inputs, tolerance=1e-9)
