"""Operations from a vector to a vector of the same length, to build random programs from."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental import sparse as jsparse

from jaxtr._tracing.dependence.context import Context
from jaxtr._tracing.dependence.rows import Budget
from jaxtr._tracing.dependence.walk import pattern_of

SIZE = 24


def pattern(function, size=SIZE):
    """That of a function's Jacobian, as a dense array."""

    def linear(x, v):
        return jax.jvp(function, (x,), (v,))[1].ravel()

    closed = jax.make_jaxpr(linear)(*2 * [jnp.zeros(size)])
    return pattern_of(Context(Budget(np.inf)), closed, [None]).toarray()


@jax.custom_jvp
def shifted_rule(x):
    return x


@shifted_rule.defjvp
def _(primals, tangents):
    # The rule couples what the function does not, and it is the rule that counts.
    return primals[0], jnp.roll(tangents[0], 3) * primals[0]


def _indices(random, count=SIZE):
    return random.integers(-SIZE, SIZE, count)


def _matrix(random):
    return random.normal(size=(SIZE, SIZE)) * (random.random((SIZE, SIZE)) < 0.06)


def _csr(mask):
    with jax.ensure_compile_time_eval():
        return jsparse.BCSR.fromdense(1.0 * mask)


def _convolution(x, random):
    options = {"lhs_dilation": (1, 2), "rhs_dilation": (2, 1), "feature_group_count": 2}
    kernel, layout = random.normal(size=(2, 2, 1, 2)), ("NHWC", "HWIO", "NCHW")
    padding = [(1, 2), (0, random.integers(1, 3))]
    image = lax.conv_general_dilated(
        x.reshape(1, 3, 4, 2), kernel, (1, 2), padding, dimension_numbers=layout, **options
    )
    return image.ravel()[:SIZE]


def _delay(x, random):
    def step(carry, entry):
        return (jnp.sin(entry), carry[0]), entry * carry[1]

    (last, _), outputs = lax.scan(step, (x[5], x[9]), x, reverse=bool(random.integers(2)))
    return outputs.at[2].add(last)


def _recurrence(x, random):
    def step(carry, entries):
        return 2 * (jnp.tanh(carry + entries),)

    return lax.scan(step, jnp.zeros(6), x.reshape(4, 6))[1].ravel()


def _counted(x, random):
    def body(i, total):
        return total.at[i].add(x[i] * x[(5 * i + 1) % SIZE])

    return lax.fori_loop(0, SIZE, body, jnp.zeros(SIZE))


def _solves(x, random):
    blocks = x.reshape(4, 6)
    matrices = blocks[:, :4].reshape(4, 2, 2) + 9 * np.eye(2)[None]
    return jnp.tile(jax.vmap(jnp.linalg.solve)(matrices, blocks[:, 4:]), (1, 3)).ravel()


def _complex(x, random):
    return jnp.abs(jnp.fft.fft(lax.complex(x, x**2).reshape(8, 3))).ravel()


# The pattern of each of these is exactly that of its Jacobian at a general point.
EXACT = {
    "roll": lambda x, r: x * jnp.roll(x, r.integers(1, 5)),
    "slices": lambda x, r: jnp.concatenate([x[1::2] * x[::2], jnp.flip(x[:12])]),
    "pad": lambda x, r: lax.pad(x[:15], x[20], [(-3, -2, 1)]),
    "transpose": lambda x, r: jnp.stack(jnp.unstack(x.reshape(2, 3, 4).T), axis=2).ravel(),
    "split": lambda x, r: jnp.tile(jnp.multiply(*jnp.split(x, 2)), 2),
    "gather": lambda x, r: x[_indices(r)] * jnp.sin(x[_indices(r)]),
    "fill": lambda x, r: x.at[2 * _indices(r)].get(mode="fill", fill_value=1.0),
    "scatter": lambda x, r: x.at[2 * _indices(r, 9)].add(x[:9] ** 2),
    "segment_sum": lambda x, r: jax.ops.segment_sum(x**2, np.abs(_indices(r)), SIZE),
    "dynamic": lambda x, r: lax.dynamic_update_slice(x, lax.dynamic_slice(x, [22], [5]), [3]),
    "row_sums": lambda x, r: (x.reshape(8, 3) / jnp.sum(x.reshape(8, 3), 1, keepdims=True)).ravel(),
    "blocks": lambda x, r: jnp.einsum("bij,bkj->kbi", *2 * [x.reshape(6, 2, 2)]).ravel(),
    "matrix": lambda x, r: jnp.sin(_matrix(r) @ x) + x @ _matrix(r),
    "matrices": lambda x, r: (np.eye(12, k=1) @ x.reshape(12, 2)).ravel(),
    "by_entries": lambda x, r: jnp.sum(_matrix(r) * x[None], axis=1),
    "bcoo": lambda x, r: jsparse.BCOO.fromdense(_matrix(r), nse=60) @ x + x[0],
    "negative": lambda x, r: (
        jsparse.BCOO((np.ones(2), np.array([[0, -1], [-1, 2]])), shape=(24, 24)) @ x
    ),
    "interp": lambda x, r: jnp.interp(
        np.linspace(0, 1, SIZE) ** 2 + 0.01, jnp.linspace(0, 2, SIZE), x
    ),
    "bcsr": lambda x, r: (_csr(r.random((12, 12)) < 0.2) @ x.reshape(12, 2)).ravel(),
    "mask": lambda x, r: jnp.where(jnp.arange(SIZE) % 3 == 0, x[::-1], x),
    "convolve": lambda x, r: jnp.convolve(x, r.normal(size=4), "same"),
    "convolution": _convolution,
    "pool": lambda x, r: lax.reduce_window(x, 0.0, lax.add, [3], [1], "SAME"),
    "delay": _delay,
    "recurrence": _recurrence,
    "counted": _counted,
    "map": lambda x, r: lax.map(lambda row: row * row[::-1], x.reshape(6, 4)).ravel(),
    "vmap": lambda x, r: jax.vmap(jnp.cross)(x.reshape(8, 3), x[::-1].reshape(8, 3)).ravel(),
    "custom_jvp": lambda x, r: shifted_rule(x),
    "checkpoint": lambda x, r: jax.checkpoint(lambda x: jax.nn.softplus(x) * x[::-1])(x),
    "stop_gradient": lambda x, r: x * lax.stop_gradient(jnp.sum(x)),
    "solves": _solves,
    "complex": _complex,
}
# These depend on the point, or have a rule that takes the easy way.
FULLER = {
    "cond": lambda x, r: lax.cond(x[0] > x[1], lambda: jnp.roll(x, 1), lambda: x * x[::-1]),
    "where": lambda x, r: jnp.where(x > x[::-1], jnp.roll(x, 2), x),
    "sort": lambda x, r: jnp.sort(x.reshape(8, 3), axis=1).ravel(),
    "maximum": lambda x, r: jnp.repeat(jnp.max(x.reshape(8, 3), axis=1), 3),
    "cumsum": lambda x, r: jnp.cumsum(x.reshape(8, 3), axis=1).ravel(),
    "set": lambda x, r: x.at[_indices(r, 4)].set(x[:4]),
    "argmax": lambda x, r: jnp.tile(x.reshape(4, 6)[jnp.argmax(x[:4])], 4),
    "scatter_by_x": lambda x, r: x.reshape(4, 6).at[jnp.argmax(x[:4])].add(x[:6]).ravel(),
    "kernel": lambda x, r: x.at[:4].set(jnp.convolve(x[:4], x[4:6], "same")),
}
OPERATIONS = EXACT | FULLER


def program(names, seed):
    """Some of the operations, one after the other."""

    def function(x):
        random = np.random.default_rng(seed)
        for name in names:
            x = OPERATIONS[name](x, random)
        return x

    return function
