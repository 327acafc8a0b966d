"""The estimate of cost grows as the operation counts in textbooks do."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxtr._tracing import bodies, costs


def cost(function, *shapes):
    return costs.cost(
        bodies.bare(jax.make_jaxpr(function)(*(jax.ShapeDtypeStruct(s, float) for s in shapes)))
    )


def total(function):
    return lambda *inputs: sum(jnp.sum(jnp.abs(x)) for x in jax.tree.leaves(function(*inputs)))


CUBIC = {
    "product": lambda a: a @ a,
    "cholesky": jnp.linalg.cholesky,
    "qr": jnp.linalg.qr,
    "eigh": jnp.linalg.eigvalsh,
    "svd": jnp.linalg.svdvals,
    "determinant": lambda a: jnp.linalg.slogdet(a)[1],
    "solve": lambda a: jnp.linalg.solve(a, a[0]),
    "triangular": lambda a: jax.scipy.linalg.solve_triangular(a, a),
}


@pytest.mark.parametrize("name", CUBIC)
@pytest.mark.parametrize("derive", [total, lambda f: jax.grad(total(f))], ids=["value", "gradient"])
def test_dense_linear_algebra_is_cubic(name, derive):
    small, large = (cost(derive(CUBIC[name]), (n, n)) for n in (20_000, 40_000))
    assert large / small == pytest.approx(8, rel=0.05)


def test_a_cholesky_factor_is_a_sixth_of_a_product():
    shape = (20_000, 20_000)
    ratio = cost(CUBIC["product"], shape) / cost(jnp.linalg.cholesky, shape)
    assert ratio == pytest.approx(6, rel=0.05)


def test_an_fft_is_n_log_n():
    small, large = (cost(jnp.fft.rfft, (2**k,)) for k in (10, 20))
    assert large / small == pytest.approx(2 * 2**10, rel=0.05)


def test_a_convolution_goes_with_its_kernel():
    small, large = (cost(jnp.convolve, (10**6,), (k,)) for k in (500, 1000))
    assert large / small == pytest.approx(2, rel=0.05)


def test_loops_count_their_turns_and_branches_their_dearer_side():
    def scan(x):
        return jax.lax.scan(lambda x, _: (jnp.sin(x), None), x, length=70)

    def loop(x):
        return jax.lax.while_loop(lambda x: x[0] > 0, jnp.sin, x)

    def branch(x):
        return jax.lax.cond(x[0] > 0, jnp.sin, lambda x: jnp.sin(jnp.sin(x)), x)

    iterations = [cost(each, (10**6,)) / cost(jnp.sin, (10**6,)) for each in (scan, loop, branch)]
    # Each also writes its result.
    np.testing.assert_allclose(iterations, [71, costs.ITERATIONS + 1, 3], rtol=1e-3)
