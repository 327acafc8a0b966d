"""Each family of primitives against XLA, with axes that are unrolled and axes that are loops."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import linalg, special, stats

from tests.backends.kernel.both import assert_agree, in_kernel

MEMBERS = 19


def moves(x, a, k):
    n = len(x)
    return (
        jnp.concatenate([x[::-2], x[:1], a[1]]),
        jnp.stack([x, 2 * x, jnp.roll(x, 2)], axis=1).reshape(3, n),
        lax.pad(jnp.exp(a), x[0], [(-1, 2, 1), (2, -2, 0)]),
        jnp.pad(x[1:2], (2, 20)) + jnp.pad(x[:0], (3, 20)),
        jnp.tile(jnp.sin(a).T, (2, 1)),
        jnp.split(a, [1, 1], axis=1),
        jnp.tril(a) + jnp.diag(x) + jnp.trace(a) + np.arange(n * n, dtype=x.dtype).reshape(n, n),
        jax.grad(lambda x: jnp.sum(jnp.diff(x[::2]) ** 2) + x[1] * x[-1])(x),
    )


def sums(x, a, k):
    cube = a[:, :, None] * x[:3]
    return (
        [a @ x, x @ a, a @ a, a.T @ a, a @ a.T, x @ x, jnp.einsum("ijk,jk->ki", cube, a[:, :3])],
        [cube.sum(axes) for axes in (0, 1, 2, (0, 2), None)],
        [a.max(0), a.min(1), jnp.prod(1 + a / 9, 0), jnp.all(a > -2, 1), jnp.any(a > 2)],
        [a.argmax(0), jnp.where(x > 1, jnp.nan, x).argmin(), x[:0].sum(), (a > 0) @ (x > 1)],
        [special.logsumexp(a, 1), jax.nn.softmax(a, 0), jnp.var(a, 1), jnp.linalg.norm(a)],
    )


def indexing(x, a, k):
    """`k` has indices that are negative, repeated and out of range."""
    return (
        [x[k[0]], a[k[1]], a[:, k[2]], x[k], a[k, k[::-1]], a[k[:2]][:, k]],
        [x.at[k].get(mode="fill"), jnp.take_along_axis(a, k[:, None], 1)],
        [x.at[k].add(x), a.at[k[0]].set(x), a.at[:, k].max(a), x.at[k].mul(2, mode="clip")],
        [x.at[1].set(7), a.at[1:3, 0].add(1), x.at[k[0]].set(0), jnp.zeros(50).at[k].min(x)],
        [lax.dynamic_slice(a, k[:2], (2, 3)), lax.dynamic_update_slice(a, -a[:2, 1:], k[:2])],
        [jnp.interp(x, jnp.sort(a[0]), a[1]), jax.grad(lambda x: jnp.sum(x[k] ** 2))(x)],
    )


def sequences(x, a, k):
    holed = jnp.where(x > 1, jnp.nan, x)
    return (
        [jnp.cumsum(a, 1), lax.cumprod(x, reverse=True), lax.cummax(k), lax.cumlogsumexp(x)],
        [jnp.sort(holed), jnp.argsort(k), jnp.sort(a, 0), lax.top_k(k, 2), jnp.median(x)],
        [jnp.convolve(x, a[0, :3], "same"), jax.grad(lambda x: jnp.convolve(x, x)[::2].sum())(x)],
        [jnp.polyval(x, a[0] / 4), jnp.fft.irfft(jnp.fft.rfft(x) ** 2), jnp.fft.fft2(a).imag],
    )


def control(x, a, k):
    def swap_and_halve(carry):
        u, v, count = carry
        return v / 2, u.at[count].add(-0.1), count + 1

    def step(state, row):
        state = lax.cond(row[0] > 0, lambda: jnp.tanh(state + row), lambda: state)
        return state, (state @ row, state)

    def halve(x):
        return lax.while_loop(lambda v: jnp.sum(v**2) > 0.3, lambda v: v / 2, x)

    return (
        lax.while_loop(lambda c: c[2] < k[0], swap_and_halve, (x, a[0], jnp.int32(0))),
        [lax.scan(step, x, a), lax.scan(step, x, a, reverse=True), lax.scan(step, x, a[:0])],
        lax.switch(k[1], [lambda: (a, x), lambda: (a.T, halve(x)), lambda: (a * x, a[0])]),
        lax.cond(k[2] > 0, lambda: (x, a[0]), lambda: (a[0], x)),
        lax.fori_loop(0, 40, lambda i, v: v.at[i % len(v)].set(v[(i + 1) % len(v)] + 1), x),
        [jax.vmap(halve)(a), jax.grad(lambda x: jnp.sum(lax.scan(step, x, a)[1][0]))(x)],
    )


def factorisations(x, a, k):
    definite = a @ a.T / len(a) + jnp.eye(len(a), dtype=a.dtype)
    (values, vectors), tall = jnp.linalg.eigh(a + a.T), a[:, :3]
    return (
        [jnp.linalg.cholesky(definite), jnp.linalg.cholesky(-definite), linalg.lu_factor(tall)],
        [jnp.linalg.solve(definite + a / 9, x), jnp.linalg.slogdet(a), jnp.linalg.qr(tall)],
        [
            linalg.solve_triangular(definite, a, trans=t, lower=low)
            for t in (0, 1)
            for low in (0, 1)
        ],
        [values, (vectors * values) @ vectors.T, jnp.linalg.svdvals(tall.T), jnp.linalg.pinv(tall)],
        jax.grad(lambda m: x @ jnp.linalg.solve(m, x))(definite),
    )


def likelihoods(x, a, k):
    def total(shape):
        scores = [stats.beta.logpdf(0.3, shape, 2.5), stats.t.logpdf(x, shape), special.log_ndtr(x)]
        return sum(map(jnp.sum, [*scores, special.betaln(shape, x - 9), special.i0e(shape)]))

    shape = jnp.exp(a[0])
    share = 1 / (1 + shape)
    quantiles = special.ndtri(share), stats.cauchy.ppf(0.1 + 0.8 * share)
    return jax.value_and_grad(total)(shape), quantiles, jnp.sinc(x), stats.cauchy.cdf(x)


def custom_derivatives(x, a, k):
    def cubic_root(c):
        def newton(f, z):
            return lax.fori_loop(0, 20, lambda _, z: z - f(z) / (3 * z * z + 1), z)

        return lax.custom_root(lambda z: z**3 + z - c, c, newton, lambda g, y: y / g(c * 0 + 1))

    @partial(jax.checkpoint, policy=jax.checkpoint_policies.dots_saveable)
    def layers(x):
        return lax.scan(lambda h, row: (jnp.tanh(h @ a / 9 + row * jnp.sin(x)), None), x, a)[0]

    return [jax.value_and_grad(lambda x, f=f: jnp.sum(f(x) ** 2))(x) for f in (cubic_root, layers)]


def complex_numbers(x, a, k):
    z, m = lax.complex(x, a[0]), lax.complex(a, a.T[::-1]) + 9 * jnp.eye(len(a), dtype=a.dtype)
    functions = jnp.exp, jnp.log, jnp.sqrt, jnp.sin, jnp.cos, jnp.tanh, jnp.expm1, jnp.log1p
    values = [f(z) for f in functions] + [z**-2, z**z, 1 / z, z / z[0].conj(), m @ z, z[k], z.sum()]
    values += [jnp.where(x > 0, z, 2), z.at[k].add(z), jnp.cumsum(z), jnp.linalg.solve(m, z)]
    slope = jax.grad(lambda x: jnp.sum(jnp.abs(1 / (1 + 1j * x)) + jnp.angle(z * x)))(x)
    return [(each.real, each.imag) for each in values], jnp.abs(z), z == z[0], slope


def random_numbers(x, a, k):
    first, second = jax.random.split(jax.random.fold_in(jax.random.key(k[0]), k[1]))
    keys = jax.random.split(second, len(x))
    return (
        [jax.random.normal(first, a.shape, a.dtype), jax.random.randint(second, x.shape, 0, 9)],
        [jax.vmap(jax.random.uniform)(keys), jax.random.key_data(keys[k[2]])],
        lax.scan(lambda total, key: (total + jax.random.bernoulli(key), None), 0, keys)[0],
    )


FAMILIES = (
    moves,
    sums,
    indexing,
    sequences,
    control,
    factorisations,
    likelihoods,
    custom_derivatives,
    complex_numbers,
    random_numbers,
)


@pytest.mark.parametrize(
    ("size", "dtype"), [(4, "f8"), pytest.param(7, "f4", marks=pytest.mark.slow), (21, "f8")]
)
@pytest.mark.parametrize("family", FAMILIES)
def test_a_family_of_primitives(family, size, dtype):
    random = np.random.default_rng(size)
    x, a = (random.normal(size=(MEMBERS, *[size] * rank)).astype(dtype) for rank in (1, 2))
    k = random.integers(-size - 2, size + 2, (MEMBERS, size), np.int32)
    assert_agree(family, x, a, k, tolerance=1e-11 if dtype == "f8" else 2e-4)


@pytest.mark.parametrize(
    ("order", "dtype"), [(43, "f8"), pytest.param(121, "f4", marks=pytest.mark.slow)]
)
def test_factorisations_in_panels(order, dtype):
    def factors(a):
        definite = a @ a.T / order + jnp.eye(order, dtype=dtype)
        holed = jnp.where(np.tri(order, dtype=bool), definite, jnp.nan)
        skew = lax.complex(definite, (a - a.T) / order)
        return (
            [lax.linalg.lu(a), lax.linalg.lu(a.at[:, 20].set(0)), lax.linalg.lu(skew)[0].imag],
            [jnp.linalg.cholesky(each) for each in (definite, definite.at[-1, -1].set(0))],
            jnp.linalg.cholesky(skew).imag,
            [linalg.solve_triangular(holed, a[0], trans=t, lower=True) for t in (0, 1)],
            jnp.linalg.solve(definite + a / order, a[0]),
        )

    a = np.random.default_rng(order).normal(size=(2, order, order)).astype(dtype)
    assert_agree(factors, a, tolerance=1e-11 if dtype == "f8" else 2e-3)


def test_the_pivots_of_a_matrix_that_is_not_finite_are_in_range():
    a = np.random.default_rng(0).normal(size=(43, 43, 43))
    a[np.arange(43), 0, np.arange(43)] = np.inf
    _, pivots, permutations = jax.jit(jax.vmap(in_kernel(lax.linalg.lu)))(a)
    assert pivots.max() < 43
    np.testing.assert_array_equal(np.sort(permutations), np.tile(np.arange(43), (43, 1)))


@pytest.mark.parametrize("length", [31, 64, 333, 5001])
def test_loops_that_are_vectorised_pipelined_or_summed_in_blocks(length):
    def passes(x):
        for _ in range(3):
            x = jnp.exp(-((x / x.std()) ** 2)) / (2 + jnp.tanh(x - x.mean()))
        return x, x.max(), jnp.log(x).sum(), jax.grad(lambda x: jnp.sum(jnp.sin(x[::2]) / x[0]))(x)

    assert_agree(passes, np.random.default_rng(0).normal(size=(MEMBERS, length)), tolerance=1e-10)


@pytest.mark.parametrize(
    ("subscripts", "left", "right"),
    [
        ("ik,kj->ij", (40, 40), (40, 40)),
        ("ik,kj->ij", (64, 11), (11, 64)),
        ("ki,kj->ij", (333, 3), (333, 37)),
        ("k,kj->j", (1001,), (1001, 33)),
        ("bik,bkj->bij", (9, 20, 21), (9, 21, 10)),
        ("ilk,lkj->ij", (12, 10, 19), (10, 19, 19)),
        ("ilk,lkj->ij", (30, 2, 30), (2, 30, 30)),
    ],
)
def test_a_large_product_counts_every_term_once(subscripts, left, right):
    random = np.random.default_rng(0)
    a, b = (random.integers(-9, 9, (3, *shape)).astype("f4") for shape in (left, right))
    product = in_kernel(lambda a, b: jnp.einsum(subscripts, a * a, b))
    expected = [np.einsum(subscripts, x * x, y) for x, y in zip(a, b, strict=True)]
    np.testing.assert_array_equal(jax.jit(jax.vmap(product))(a, b), expected)
    np.testing.assert_array_equal(jax.jit(product)(a[0], b[0]), expected[0])


def _pairs(values):
    return (each.ravel() for each in np.meshgrid(values, values))


@pytest.mark.parametrize("dtype", ["i1", "i4", "u4", "i8"])
def test_integers_at_their_edges(dtype):
    limits = np.iinfo(dtype)
    edges = np.array([0, 1, 2, 7, 31, 32, 64, -1, -7, limits.min, limits.max]).astype(dtype)
    binary = lax.div, lax.rem, jnp.floor_divide, jnp.mod, lax.mul, lax.max, lax.lt, lax.bitwise_xor
    shifts = lax.shift_left, lax.shift_right_logical, lax.shift_right_arithmetic
    unary = lax.population_count, lax.clz, jnp.sign, jnp.abs, jnp.float32, jnp.uint8, jnp.int64
    assert_agree(
        lambda a, b: [f(a, b) for f in binary + shifts] + [f(a) for f in unary], *_pairs(edges)
    )


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_floats_at_their_edges(dtype):
    info = np.finfo(dtype)
    sizes = np.array([0, info.tiny / 4, 0.5, 1, 2.5, 3, 3e9, 1e19, info.max, np.inf, np.nan], dtype)
    binary = jnp.maximum, jnp.minimum, lax.div, lax.mul, lax.lt, lax.ne, lambda a, b: 0 * a + b
    unary = jnp.sign, jnp.round, lax.round, jnp.ceil, jnp.isfinite, jnp.int32, jnp.uint32, jnp.int64

    def operations(a, b):
        return (
            [f(a, b) for f in binary],
            [f(a) for f in unary],
            jnp.maximum(a, 1),
            jnp.where(jnp.arange(20) > 0, a, 1) / b,
        )

    assert_agree(operations, *_pairs(np.concatenate([sizes, -sizes])))


def test_a_long_sum_in_single_precision_keeps_its_digits():
    terms = np.full((3, 1_000_003), 0.1, np.float32)
    assert_agree(jnp.sum, terms, tolerance=2e-5)
